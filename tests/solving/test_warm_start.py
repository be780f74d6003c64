"""No method returns less than a start that is feasible in its model."""

import pytest
import torch

import risbc_torch as rb
from risbc_torch.search.orthogonality.constraints import is_orthogonal

SINR, RATE = rb.WeightedSinr(2, 1, (0.3, 0.7)), rb.SumRate(50, 1)
# One step leaves each method far from where it would converge.
CASES = [
    (rb.Admm(max_iterations=1), SINR),
    (rb.Admm(schedule="literal", max_iterations=2), RATE),
    (rb.Orthogonal(max_iterations=1), SINR),
    (rb.Orthogonal(max_iterations=1), rb.SumRate(50, 1, phase_bits=1)),
    (rb.Fp(max_iterations=1), RATE),
    (rb.Joint(max_iterations=1), RATE),
    (rb.Joint(max_iterations=1), SINR),
    (rb.Joint(max_iterations=1), rb.SumRate(50, 1, (1, 0.1), min_sinr=300)),
    (rb.Joint(max_iterations=1), rb.MinPower(noise=1, min_sinr=5, phase_bits=2)),
    (rb.Joint(max_iterations=1), rb.MaxMinSinr(2, 1, amplitude="practical")),
    (rb.Joint(max_iterations=1), rb.EnergyEfficiency(2, 1, static_power=1)),
    (rb.Joint(max_iterations=1), rb.Capacity(2, 1, unit_modulus=True)),
]


@pytest.mark.parametrize(
    ("method", "problem"), CASES, ids=[f"{m._name}-{p._name}" for m, p in CASES]
)
def test_a_good_start_is_never_lost(rayleigh, engine, method, problem):
    channels = rayleigh(count=5)
    source = "orthogonal" if method._name in ("admm", "orthogonal") else "joint"
    theta = rb.solve(channels, problem, source).theta
    start = rb.evaluate(channels, problem, theta)
    assert start.feasible.all()
    solution = rb.solve(channels, problem, method, warm_start=theta)
    assert (solution.status != rb.Status.NO_FEASIBLE_POINT).all()
    assert rb.evaluate(channels, problem, solution.theta, solution.precoders).feasible.all()
    sign = -1 if problem._quantity.lower_is_better else 1
    assert (sign * (solution.objective / start.objective - 1) >= -1e-12).all()


def test_a_start_inside_the_disc_is_kept_where_the_surface_only_harms(rayleigh, engine):
    drawn = rayleigh(elements=1, antennas=2)
    theta = torch.full((6, 1), 0.3j)
    start = rb.evaluate(drawn, rb.SumRate(1e4, 1), theta)
    method = rb.Joint(max_iterations=1)
    solution = rb.solve(drawn, rb.SumRate(1e4, 1), method, warm_start=theta)
    assert (solution.objective >= start.objective * (1 - 1e-12)).all()


@pytest.mark.parametrize("method", ["orthogonal", "admm", "fp", "joint"])
def test_a_real_start_on_real_channels_is_left(rayleigh, engine, method):
    drawn = rayleigh(count=12, elements=13)
    channels = rb.Channels(drawn.bs_ris.real, drawn.ris_user.real, drawn.direct.real)
    solution = rb.solve(channels, rb.SumRate(1, 1), method, warm_start=torch.ones(13))
    assert (solution.theta.imag.abs().amax(1) > 0.1).double().mean() > 0.5


def test_a_solution_keeps_its_own_precoders_too(rayleigh):
    channels = rayleigh(users=6)
    cold = rb.solve(channels, RATE)
    warm = rb.solve(channels, RATE, rb.Fp(max_iterations=1), warm_start=cold)
    assert (warm.objective >= cold.objective * (1 - 1e-12)).all()


def test_a_start_outside_the_model_is_not_returned(rayleigh, engine):
    channels = rayleigh()
    free = rb.solve(channels, SINR, "joint")
    held = rb.solve(channels, SINR, "orthogonal", warm_start=free)
    assert (held.objective < free.objective).all()
    assert is_orthogonal(channels.effective(held.theta)).all()
    coarse = rb.SumRate(50, 1, phase_bits=1)
    solution = rb.solve(channels, coarse, warm_start=rb.solve(channels, RATE))
    assert rb.evaluate(channels, coarse, solution.theta, solution.precoders).feasible.all()
