"""Steps from a stored decomposition, against the general solver and against their own proof."""

import pytest
import torch

from risbc_torch.numerics import qcqp_stored
from risbc_torch.numerics.qcqp_step import XStep, reduced, solve_exactly
from risbc_torch.numerics.qcqp_stored import Pencil, decompose, solve_stored
from risbc_torch.numerics.tensors import norm2
from tests.numerics.qcqp_checks import assert_certified, value_at
from tests.numerics.test_qcqp import normal


def steps(device, elements, weights, likeness=0.0, count=40):
    """Weights are multiples of 1 / λmax(EᴴE). The more alike the maps, the larger ν must be."""
    draw = normal(device, 0)
    maps = draw(count, 2, 3, elements) + likeness * draw(count, 1, 3, elements)
    largest = torch.linalg.matrix_norm(maps.flatten(1, 2), 2).square()[:, None]
    zeros = maps.new_zeros(count, 2, 3)
    return XStep(maps, zeros, draw(count, elements), largest.new_tensor(weights) / largest, zeros)


@pytest.fixture
def on_rays(monkeypatch):
    """How many rows each call of the general solver was given."""
    counts, solver = [], qcqp_stored.shortest_zero

    def counted(quadric, convex):
        counts.append(len(convex))
        return solver(quadric, convex)

    monkeypatch.setattr(qcqp_stored, "shortest_zero", counted)
    return counts


def assert_global_optimum(step, optimum):
    general, dense = solve_exactly(step), reduced(step, step.maps)
    assert general.solved.all()
    assert optimum.solved.all()
    assert_certified(dense, optimum.x - step.centre, optimum.multiplier)
    values = [value_at(dense, each.x - step.centre) for each in (optimum, general)]
    torch.testing.assert_close(*values, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("elements", [5, 9, 20])
@pytest.mark.parametrize("weights", [(0.5, 0.2), (0.0, 0.5)])
@pytest.mark.parametrize("likeness", [0.0, 1.5])
def test_a_series_of_steps_matches_the_general_solver(device, on_rays, elements, weights, likeness):
    step = steps(device, elements, weights, likeness)
    stored = decompose(step.maps, step.weights)
    guess = stored.first_guess()
    for distance in (0.0, 1e-3, 1.0):
        step = step._replace(centre=step.centre + distance * step.centre.roll(1, 0))
        optimum, guess = solve_stored(stored, step.centre, guess)
        assert_global_optimum(step, optimum)
    # Both ways were taken.
    assert 0 < sum(on_rays) < 3 * len(step.centre)


@pytest.mark.parametrize("likeness", [0.0, 1.5])
def test_the_bound_on_the_least_curvature_holds(device, likeness):
    step = steps(device, 8, (0.5, 0.2), likeness)
    pencil, multiplier = decompose(step.maps, step.weights).pencil, normal(device, 1)(40, 1)
    largest = torch.linalg.matrix_norm(pencil.across, 2)
    assert ((largest <= pencil.bound) & (pencil.bound <= 8**0.125 * largest)).all()
    half = multiplier.conj()[..., None] * pencil.quadric().matrix
    least = 1 + torch.linalg.eigvalsh(half + half.mH)[:, 0]
    assert (pencil.least_curvature(multiplier) <= least).all()
    along = multiplier.real.to(multiplier.dtype)
    least = 1 + torch.linalg.eigvalsh(along[..., None] * torch.diag_embed(pencil.values))[:, 0]
    torch.testing.assert_close(pencil.least_curvature(along), least)


def test_a_stationary_point_that_is_no_minimum_is_not_accepted(device, on_rays):
    # On the cone |t₁| = |t₂|, both (2, 2) and (1, −1) are stationary for the centre (3, 1).
    def row(*entries):
        return torch.tensor([entries], dtype=torch.complex128, device=device)

    identity, zero = torch.diag_embed(row(1, 1)), row(0)[0].real
    pencil = Pencil(row(-1, 1).real, 0 * identity, zero)
    stored = qcqp_stored.Decomposition(None, identity, row(1)[0], pencil, zero == 0)
    saddle = pencil.at(row(1, -1), row(-2))
    assert norm2(saddle.descent(row(3, 1))) == 0
    optimum, _ = solve_stored(stored, row(3, 1), saddle)
    torch.testing.assert_close(optimum.x, row(2, 2))
    assert on_rays == [1]


def test_an_unbounded_step_is_flagged_alone(device):
    step = steps(device, 8, (0.5, 0.2), count=3)
    step.weights[1] *= 10
    stored = decompose(step.maps, step.weights)
    optimum, _ = solve_stored(stored, step.centre, stored.first_guess())
    assert optimum.solved.tolist() == optimum.convex.tolist() == [True, False, True]
