"""The general x-step solver against CVXPY, closed forms and its own optimality certificate."""

import numpy as np
import pytest
import torch

from risbc_torch.numerics.qcqp import Qcqp, Quadric, apply
from tests.numerics.qcqp_checks import assert_certified, compare_with_cvxpy, solve_qcqp, value_at


def normal(device, seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, dtype=torch.complex128, generator=generator).to(device)


def identity(like):
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)


def random_problems(device, count, order, seed=0):
    draw = normal(device, seed)
    root = draw(count, order, order)
    quadric = Quadric(
        draw(count, order, order), draw(count, order), draw(count, order), draw(count)
    )
    # A planted point keeps the constraint feasible at small orders.
    quadric = quadric._replace(
        constant=quadric.constant - quadric.about(draw(count, order)).constant
    )
    return Qcqp(root @ root.mH + 0.1 * identity(root), draw(count, order), quadric)


def hard_problems(device, count, order, nullity, nudge=0.0):
    """Problems built around a known optimum at which A(ν) has the given nullity."""
    draw = normal(device, nullity)
    x, nu, root = draw(count, order), draw(count, 1), draw(count, order, order - nullity)
    singular = root @ root.mH
    # A(ν) = A₁ + ν̄A₂ + νA₂ᴴ is `singular`, and A₁ = `singular` + `definite` is positive definite.
    other, skew = draw(count, order, order), draw(count, order, order)
    definite = other @ other.mH / order + 0.1 * identity(other)
    matrix = (-definite / 2 + skew - skew.mH) / nu.conj()[..., None]
    quadric = Quadric(matrix, draw(count, order), draw(count, order), 0 * draw(count))
    quadric = quadric._replace(constant=-quadric.about(x).constant)
    linear = -apply(singular, x) - nu.conj() * quadric.left - nu * quadric.right
    return Qcqp(singular + definite, linear + nudge * draw(count, order), quadric), x


def certified(problems):
    """The optimal values, once the solver's answers are seen to be optimal."""
    optimum = solve_qcqp(problems)
    assert optimum.solved.all()
    assert_certified(problems, optimum.x, optimum.multiplier)
    return value_at(problems, optimum.x).cpu().numpy()


@pytest.mark.parametrize("order", [1, 2, 7])
def test_random_problems_match_cvxpy(device, order):
    problems = random_problems(device, 8, order)
    certified(problems)
    assert compare_with_cvxpy(problems, solve_qcqp(problems).x) > 0


@pytest.mark.parametrize("order", [3, 12])
def test_many_random_problems_are_certified(device, order):
    assert np.isfinite(certified(random_problems(device, 300, order, seed=1))).all()


@pytest.mark.parametrize("nullity", [1, 2, 3])
def test_hard_cases_reach_the_planted_optimum(device, nullity):
    problems, x = hard_problems(device, 60, 6, nullity)
    assert certified(problems) == pytest.approx(value_at(problems, x).cpu().numpy(), rel=1e-9)


@pytest.mark.parametrize("nudge", [0, 1e-10, 1e-6, 1e-3])
@pytest.mark.parametrize("nullity", [1, 2])
def test_hard_and_nearly_hard_cases_match_cvxpy(device, nullity, nudge):
    problems, _ = hard_problems(device, 4, 5, nullity, nudge)
    # An interior-point solver may stop short on all of these. The certificate judges each one.
    certified(problems)
    compare_with_cvxpy(problems, solve_qcqp(problems).x)


def test_a_kink_of_the_dual_needs_two_null_vectors(device):
    # |x₁|²(1 + 2i) + |x₂|²(1 − i) = 3 forces |x₁|² = 1 and |x₂|² = 2.
    diagonal = torch.tensor([[1 + 2j, 1 - 1j, 0.1]], dtype=torch.complex128, device=device)
    matrix, zero = torch.diag_embed(diagonal), 0 * diagonal
    problem = Qcqp(identity(matrix), zero, Quadric(matrix, zero, zero, zero[:, 0] - 3))
    assert certified(problem) == pytest.approx(3, rel=1e-9)


def test_a_feasible_free_minimum_is_returned(device):
    problems = random_problems(device, 3, 4)
    quadric = problems.constraint._replace(constant=0 * problems.constraint.constant)
    optimum = solve_qcqp(Qcqp(problems.matrix, 0 * problems.linear, quadric))
    assert optimum.solved.all()
    assert (optimum.x == 0).all()


def test_unbounded_and_infeasible_problems_are_flagged_alone(device):
    problems = random_problems(device, 3, 4)
    expected = solve_qcqp(problems).x[2]
    problems.matrix[0] *= -1
    matrix, left, right, constant = problems.constraint
    matrix[1], left[1], right[1], constant[1] = identity(matrix)[1], 0, 0, 1
    optimum = solve_qcqp(problems)
    assert optimum.convex.tolist() == [False, True, True]
    assert optimum.solved.tolist() == [False, False, True]
    torch.testing.assert_close(optimum.x[2], expected)
