import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import risbc_torch as rb


@pytest.mark.parametrize("name", ["weighted_sinr", "weighted_sinr_small"])
def test_bound_matches_the_relaxation(reference, name):
    channels, data = reference(name)
    for weight, expected in zip(data["lambdas"], data["sdr_bound"], strict=True):
        problem = rb.WeightedSinr(data["power"], data["noise"], (weight, 1 - weight))
        solution = rb.solve(channels, problem, certify=True)
        np.testing.assert_allclose(solution.upper_bound.cpu(), expected, rtol=1e-3)
        assert (solution.objective <= solution.upper_bound).all()


@given(
    seed=st.integers(0, 1000),
    elements=st.integers(1, 12),
    antennas=st.integers(2, 5),
    direct=st.sampled_from([None, 0.1, 3.0]),
    weight=st.floats(0, 1),
    noise=st.sampled_from([1e-12, 1.0, 1e4]),
    free_power=st.booleans(),
)
def test_bound_from_a_poor_design_is_above_every_feasible_value(
    rayleigh, seed, elements, antennas, direct, weight, noise, free_power
):
    channels = rayleigh(3, elements, antennas, 2, direct, seed)
    problem = rb.WeightedSinr(1, (noise, 3 * noise), (weight, 1 - weight), free_power=free_power)
    bound = rb.solve(
        channels, problem, rb.Orthogonal(starts=1, max_iterations=1), certify=True
    ).upper_bound
    best = rb.solve(channels, problem, rb.Orthogonal(max_iterations=90))
    assert bound.isfinite().all()
    assert (best.objective <= bound)[best.status != rb.Status.NO_FEASIBLE_POINT].all()


@pytest.mark.parametrize("method", ["admm", "sdr"])
def test_every_method_of_the_model_gets_the_same_bound(rayleigh, method):
    channels, problem = rayleigh(), rb.WeightedSinr(1, 1, (0.3, 0.7))
    ours, theirs = (
        rb.solve(channels, problem, name, certify=True) for name in ("orthogonal", method)
    )
    torch.testing.assert_close(theirs.upper_bound, ours.upper_bound, rtol=5e-4, atol=0)


@pytest.mark.parametrize(
    ("users", "problem", "method"),
    [
        (3, rb.WeightedSinr(1, 1), "auto"),
        (2, rb.SumRate(1, 1), "orthogonal"),
        (2, rb.WeightedSinr(1, 1), "no-ris"),
        (2, rb.WeightedSinr(1, 1, phase_bits=2), "auto"),
    ],
)
def test_certify_is_refused_outside_its_model(rayleigh, users, problem, method):
    with pytest.raises(rb.InputError, match="certify"):
        rb.solve(rayleigh(users=users), problem, method, certify=True)
