"""Two judges of an x-step's solution: its dual certificate, and CVXPY where that is accurate."""

import numpy as np
import torch

from risbc_torch.numerics.qcqp import Quadric, apply, apply_adjoint, shortest_zero, whiten
from risbc_torch.numerics.tensors import inner, norm2, tree_map
from risbc_torch.reference.x_step import ACCURACY, bordered, relax_x_step


def value_at(problems, x):
    """The objective, (B,)."""
    return inner(x, apply(problems.matrix, x) + 2 * problems.linear).real


def assert_certified(problems, x, multiplier):
    """x is feasible and minimizes a convex Lagrangian, which proves it the global optimum."""
    local, nu = problems.constraint.about(x), multiplier[:, None]
    assert (local.constant.abs() <= 1e-8 * (1 + norm2(x))).all()
    half = nu.conj()[..., None] * local.matrix
    values = torch.linalg.eigvalsh(problems.matrix + half + half.mH)
    assert (values[:, 0] >= -1e-9 * torch.linalg.matrix_norm(problems.matrix)).all()
    gradient = apply(problems.matrix, x) + problems.linear
    rest = gradient + nu.conj() * local.left + nu * local.right
    assert (norm2(rest) <= 1e-8 * norm2(gradient)).all()


def compare_with_cvxpy(problems, x):
    """Assert that the values agree wherever CVXPY claims its accuracy; how often it does."""
    values, traces = value_at(problems, x).tolist(), (1 + norm2(x)).tolist()
    matrix, linear, quadric = tree_map(lambda leaf: leaf.numpy(force=True), problems)
    compared = 0
    for value, trace, a, b, *form in zip(values, traces, matrix, linear, *quadric, strict=True):
        cost = bordered(a, b, b, 0)
        step = relax_x_step(cost, bordered(*form))
        if step.accurate:
            # The solver's residuals are relative to ‖cost‖ and to the size of its solution, of
            # trace 1 + ‖x‖². The value meets the primal, the dual and the gap's residual, in a
            # real form of twice the order: ten times their unit covers that.
            assert abs(value - step.value) <= 10 * ACCURACY * np.linalg.norm(cost) * trace
            compared += 1
    return compared


def solve_qcqp(problem):
    """The solver's two halves, applied to a problem given by dense matrices."""
    basis, convex = whiten(problem.matrix)
    free = -apply(basis, apply_adjoint(basis, problem.linear))
    matrix, left, right, constant = problem.constraint.about(free)
    left, right = apply_adjoint(basis, left), apply_adjoint(basis, right)
    optimum = shortest_zero(Quadric(basis.mH @ matrix @ basis, left, right, constant), convex)
    return optimum._replace(x=free + apply(basis, optimum.x))
