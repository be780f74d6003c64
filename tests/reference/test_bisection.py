import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.model.sinr import sinr
from tests.objectives import best_precoders, objective
from tests.reference.bisection import SinrRegion


def test_boundary_of_orthogonal_users_is_the_closed_form():
    effective = np.array([[2, 0, 0], [0, 3j, 0]])
    region = SinrRegion(effective, rb.SumRate(1, 1))
    # Equal SINRs t need the powers t/4 and t/9.
    np.testing.assert_allclose(region.boundary(np.ones(2)), 36 / 13, rtol=1e-4)


@pytest.mark.parametrize(
    ("problem", "antennas", "amplitude"),
    [
        (rb.WeightedSinr(1, 1, (0.45, 0.55)), 3, 2.0),
        (rb.WeightedSinr(1, 1, (0.3, 0.7)), 2, 0.7),
        (rb.WeightedSinr(1, 1, (0.6, 0.4), free_power=True), 3, 2.0),
        (rb.SumRate(1, 1), 4, 3.0),
        (rb.SumRate(1, 1, (1.0, 0.6)), 2, 2.0),
    ],
)
def test_direct_search_matches_the_bisection(rayleigh, problem, antennas, amplitude):
    effective = amplitude * (rayleigh(count=1, antennas=antennas, seed=antennas).direct + 0.5)
    found = objective(problem, sinr(effective, best_precoders(effective, problem))).item()
    expected = SinrRegion(effective[0].cpu().numpy(), problem).optimum(7, 1e-4)
    assert expected * (1 - 1e-6) <= found <= expected * (1 + 5e-4)


@pytest.mark.parametrize("kind", [rb.WeightedSinr, rb.SumRate])
def test_found_sinrs_lie_on_the_boundary(rayleigh, kind):
    problem = kind(1, 1)
    effective = 3 * rayleigh(count=4, antennas=5).direct
    found = sinr(effective, best_precoders(effective, problem))
    assert torch.all(found > 0)
    for rows, sinrs in zip(effective.cpu().numpy(), found.cpu().numpy(), strict=True):
        region = SinrRegion(rows, problem)
        assert region.contains(sinrs * (1 - 1e-4))
        assert not region.contains(sinrs * (1 + 1e-4))
