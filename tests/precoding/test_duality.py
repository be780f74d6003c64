import pytest
import torch

import risbc_torch as rb
from risbc_torch.model.sinr import sinr
from risbc_torch.precoding.uplink import downlink, inverse_covariance, rates
from tests.objectives import (
    best_precoders,
    meets_demands,
    objective,
    searched_precoders,
    zero_forcing,
)


@pytest.mark.parametrize(("antennas", "gain"), [(5, 1e-2), (5, 1e16), (2, 10)])
def test_downlink_reaches_the_uplink_rates(rayleigh, antennas, gain):
    h = gain**0.5 * rayleigh(antennas=antennas, users=4).direct
    powers = h.real.new_tensor([0.1, 0.0, 0.6, 0.3]).expand(len(h), -1)
    precoders = downlink(h, powers)
    expected = rates(inverse_covariance(h * powers.sqrt()[..., None]))
    torch.testing.assert_close(sinr(h, precoders).log1p(), expected)
    assert precoders.abs().square().sum((1, 2)).sub(1).abs().max() < 1e-12


@pytest.mark.parametrize("gain", [1e-2, 10, 1e16])
def test_power_search_finds_the_two_user_optimum(rayleigh, gain):
    h, problem = gain**0.5 * rayleigh(count=30).direct, rb.SumRate(1, 1, (1, 1.7))
    found = objective(problem, sinr(h, searched_precoders(h, problem)))
    best = objective(problem, sinr(h, best_precoders(h, problem)))
    torch.testing.assert_close(found, best, rtol=1e-6, atol=0)


def test_demands_are_met_exactly_where_power_control_can(rayleigh):
    h, demand = 2 * rayleigh(count=40, antennas=4, users=3).direct, 2.5
    # The least uplink powers for the demand, by the standard fixed point.
    powers = torch.ones_like(h.real[..., 0])
    for _ in range(500):
        powers = powers * demand / rates(inverse_covariance(h * powers.sqrt()[..., None])).expm1()
    needed = powers.sum(-1)
    problem = rb.SumRate(1, 1, (1, 5, 0), min_sinr=demand)
    met = meets_demands(problem, sinr(h, searched_precoders(h, problem)))
    assert 5 < met.sum() < 35
    assert met[needed < 0.999].all()
    assert not met[needed > 1].any()


@pytest.mark.parametrize("gain", [30, 1e14])
def test_separate_budgets_with_demands(rayleigh, gain):
    h = gain**0.5 * rayleigh(count=10, antennas=5).direct
    free = rb.WeightedSinr(1, 1, (0.95, 0.05))
    unbound = sinr(h, best_precoders(h, free))
    for demand in (1e-9, 0.2 * gain):
        problem = rb.WeightedSinr(1, 1, free.weights, min_sinr=demand)
        precoders = searched_precoders(h, problem)
        sinrs = sinr(h, precoders)
        assert meets_demands(problem, sinrs).all()
        assert precoders.abs().square().sum(-1).max() <= 0.5 + 1e-12
        slack = meets_demands(problem, unbound)
        assert (objective(free, sinrs) >= 0.999 * objective(free, unbound))[slack].all()


def test_a_high_demand_at_160_db_is_met_wherever_zero_forcing_meets_it(rayleigh):
    h, problem = 1e8 * rayleigh(count=100).direct, rb.SumRate(1, 1, (1, 0.2), min_sinr=(0, 6e15))
    found, forced = (sinr(h, way(h, problem)) for way in (searched_precoders, zero_forcing))
    reachable = meets_demands(problem, forced)
    assert meets_demands(problem, found)[reachable].all()
    assert (objective(problem, found) > objective(problem, forced) - 0.02)[reachable].all()
