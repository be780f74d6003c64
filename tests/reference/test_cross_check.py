import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.reference.relaxation import relax_weighted_sinr

PROBLEM = rb.WeightedSinr(2.0, (0.1, 0.3), (0.2, 0.8))


def test_the_relaxation_matches_the_stored_bound(reference):
    _, arrays = reference("weighted_sinr_small")
    share = arrays["lambdas"][0]
    weights = np.array([share, 1 - share]) * arrays["power"] / 2 / arrays["noise"]
    links = (arrays[name][0] for name in ("bs_ris", "ris_user", "direct"))
    relaxation = relax_weighted_sinr(*links, weights)
    assert relaxation.accurate
    assert relaxation.bound == pytest.approx(arrays["sdr_bound"][0, 0], rel=1e-5)


@pytest.mark.parametrize("direct", [1.0, None])
def test_admm_closes_the_gap_where_the_relaxation_is_tight(rayleigh, direct):
    channels = rayleigh(count=6, elements=7, antennas=5, direct=direct)
    channels.bs_ris[1, 0, 0] = torch.nan
    solution = rb.solve(channels, PROBLEM, "admm")
    check = rb.cross_check(channels, PROBLEM, solution, count=4)
    assert check.realization.tolist() == [0, 2, 3, 4]
    assert (solution.status[check.realization] == rb.Status.CONVERGED).all()
    assert check.rank_one.any()
    assert check.gap.min() > -1e-5
    assert check.gap[check.rank_one].max() < 1e-3


def test_a_surface_too_weak_has_no_bound(rayleigh):
    channels = rayleigh(count=1, elements=3, direct=100.0)
    solution = rb.solve(channels, PROBLEM, "admm")
    assert solution.status.item() == rb.Status.NO_FEASIBLE_POINT
    assert np.isnan(rb.cross_check(channels, PROBLEM, solution).bound).all()


@pytest.mark.parametrize(
    ("problem", "sizes", "count", "words"),
    [
        (rb.SumRate(1.0, 1.0), {}, 1, "not SumRate"),
        (rb.WeightedSinr(1.0, 1.0), {"users": 3}, 1, "K = 3"),
        (rb.WeightedSinr(1.0, 1.0, free_power=True), {}, 1, "free_power"),
        (PROBLEM, {"elements": 257}, 1, "limit of 256"),
        (PROBLEM, {"elements": 5}, 1, "does not belong"),
        (PROBLEM, {}, 0, "count"),
    ],
)
def test_refusals(rayleigh, problem, sizes, count, words):
    solution = rb.solve(rayleigh(), PROBLEM, rb.Admm(max_iterations=1))
    with pytest.raises(rb.InputError, match=words):
        rb.cross_check(rayleigh(**sizes), problem, solution, count)
