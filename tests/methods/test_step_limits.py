"""A limit on the steps may be any whole number."""

import pytest
import torch

import risbc_torch as rb

ENDLESS = 10**30


@pytest.mark.parametrize(
    "method", [rb.Joint, rb.Orthogonal, rb.Admm, rb.Fp, rb.Sdr, rb.NoRis], ids=lambda m: m._name
)
def test_a_limit_beyond_64_bits(rayleigh, method):
    channels = rayleigh(2, 6, 3, 3 if method is rb.NoRis else 2)
    problem = rb.WeightedSinr(1, 3) if method is rb.Sdr else rb.SumRate(1, 3)
    endless, ample = (
        rb.solve(channels, problem, method(max_iterations=limit), engine="torch")
        for limit in (ENDLESS, 10**6)
    )
    assert torch.equal(endless.theta, ample.theta)
    assert torch.equal(endless.status, ample.status)


@pytest.mark.parametrize(
    ("demand", "status"), [(0.5, rb.Status.CONVERGED), (1e4, rb.Status.NO_FEASIBLE_POINT)]
)
def test_a_search_with_demands_ends_without_a_limit(rayleigh, demand, status):
    problem = rb.SumRate(1, 3, min_sinr=demand)
    solution = rb.solve(
        rayleigh(2, 6, 3, 2), problem, rb.Joint(max_iterations=ENDLESS), engine="torch"
    )
    assert (solution.status == status).all()
