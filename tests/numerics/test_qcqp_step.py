"""The factored x-step: exact, fast and unbounded."""

import pytest
import torch

from risbc_torch.numerics.qcqp_fast import factor, refine
from risbc_torch.numerics.qcqp_step import XStep, reduced, solve_exactly
from risbc_torch.numerics.qcqp_unbounded import descend
from risbc_torch.numerics.tensors import inner, norm2
from tests.numerics.qcqp_checks import solve_qcqp


@pytest.fixture
def steps(device):
    """Steps whose weights are the given multiples of 1 / λmax(EᴴE)."""

    def draw(elements, weights, antennas=3, count=5):
        generator = torch.Generator().manual_seed(0)
        maps, offsets, pull, centre = (
            torch.randn(count, *shape, dtype=torch.complex128, generator=generator).to(device)
            for shape in [(2, antennas, elements), (2, antennas), (2, antennas), (elements,)]
        )
        largest = torch.linalg.matrix_norm(maps.flatten(1, 2), 2).square()[:, None]
        return XStep(maps, offsets, centre, largest.new_tensor(weights) / largest, 0.01 * pull)

    return draw


def value(step, x):
    h = step.images(x)
    rewards = step.weights * norm2(h) + 2 * inner(step.pull, h).real
    return norm2(x - step.centre) - rewards.sum(1)


def cosine(step, x):
    h = step.images(x)
    return inner(h[:, 0], h[:, 1]).abs() / norm2(h).prod(1).sqrt()


def transposed_gram(step):
    stacked = step.maps.flatten(1, 2)
    return (stacked @ stacked.mH).mT.contiguous()


@pytest.mark.parametrize("elements", [2, 5, 20])
def test_the_row_space_holds_the_optimum(steps, elements):
    step = steps(elements, (0.9, -0.5))
    optimum, dense = solve_exactly(step), solve_qcqp(reduced(step, step.maps))
    assert optimum.solved.all()
    assert cosine(step, optimum.x).max() < 1e-9
    torch.testing.assert_close(value(step, optimum.x), value(step, step.centre + dense.x))


@pytest.mark.parametrize("weights", [(0.3, 0.1), (0.3, -0.8), (0.0, 0.4)])
@pytest.mark.parametrize("drift", [1.0, 1.2])
def test_fast_rounds_reach_the_exact_optimum(steps, weights, drift):
    step = steps(20, weights)
    response = factor(transposed_gram(step), drift * step.weights)
    images = centred = step.images(step.centre).flatten(1)
    for _ in range(120):
        extra = step.pull.flatten(1) + (1 / drift - 1) * response.weights * images
        images, force, multiplier = refine(response, centred, images, extra)
    x = step.centre + (step.maps.flatten(1, 2).conj() * force[..., None]).sum(1)
    optimum = solve_exactly(step)
    assert optimum.solved.all()
    # The general solver stops at a relative 1e-12 in the value, so at 1e-6 of ‖x‖ < 10 in x.
    torch.testing.assert_close(x, optimum.x, rtol=0, atol=1e-5)
    torch.testing.assert_close(multiplier[:, 0], optimum.multiplier, rtol=0, atol=1e-6)


def test_an_indefinite_step_has_no_response(steps):
    step = steps(20, (1.1, 1.1))
    assert factor(transposed_gram(step), step.weights).matrix.isnan().all()


@pytest.mark.parametrize("elements", [5, 20])
@pytest.mark.parametrize("weights", [(50.0, 50.0), (0.0, 50.0)], ids=["concave", "convex"])
def test_the_null_space_step_stays_feasible_and_descends(steps, elements, weights):
    step = steps(elements, weights)
    assert not solve_exactly(step).convex.any()
    x = solve_exactly(step._replace(weights=0 * step.weights, centre=step.centre.flip(1))).x
    moved = descend(step, x)
    assert cosine(step, moved).max() < 1e-9
    assert (value(step, moved) < value(step, x)).all()
    if weights[0]:
        torch.testing.assert_close(norm2(moved - x), torch.ones_like(step.weights[:, 0]))
    else:
        torch.testing.assert_close(descend(step, moved), moved)


def test_the_null_space_step_stands_still_without_room(steps):
    step = steps(2, (50.0, 50.0))
    x = solve_exactly(step._replace(weights=0 * step.weights)).x
    torch.testing.assert_close(descend(step, x), x)
