"""The x-step by CVXPY: its semidefinite relaxation, which is tight, and a rank-one solution."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_RANK = 1e-7


class RelaxedStep(NamedTuple):
    """The optimal value and a minimizer. Both are NaN if the step is unbounded or infeasible."""

    value: float
    x: NDArray


def bordered(matrix: NDArray, left: NDArray, right: NDArray, constant: complex) -> NDArray:
    """The matrix of xᴴ·matrix·x + xᴴ·left + rightᴴ·x + constant as a form in (x, 1)."""
    return np.block([[matrix, left[:, None]], [right.conj()[None], np.array([[constant]])]])


def relax_x_step(cost: NDArray, constraint: NDArray, accuracy: float = 1e-9) -> RelaxedStep:
    """Minimize one `bordered` form subject to another being zero, for one realization, by SCS."""
    import cvxpy as cp

    scale = np.linalg.norm(cost) or 1.0
    constraint = constraint / (np.linalg.norm(constraint) or 1.0)
    lifted = cp.Variable(cost.shape, hermitian=True)
    problem = cp.Problem(
        cp.Minimize(cp.real(trace_with(cost / scale, lifted))),
        [lifted >> 0, cp.real(lifted[-1, -1]) == 1, trace_with(constraint, lifted) == 0],
    )
    problem.solve(solver="SCS", eps=accuracy)
    if lifted.value is None:
        return RelaxedStep(np.nan, np.full(len(cost) - 1, np.nan, complex))
    corner = np.zeros_like(cost)
    corner[-1, -1] = 1
    kept = [corner, constraint + constraint.conj().T, 1j * (constraint - constraint.conj().T)]
    vector = rank_one(lifted.value, kept)
    return RelaxedStep(float(problem.value * scale), vector[:-1] / vector[-1])


def trace_with(matrix: NDArray, variable: Any) -> Any:
    """trace(matrix · variable) as a CVXPY expression, without forming the product."""
    import cvxpy as cp

    return cp.sum(cp.multiply(matrix.T, variable))


def rank_one(solution: NDArray, kept: list[NDArray]) -> NDArray:
    """A vector v such that vvᴴ has the same trace as `solution` with three Hermitian matrices.

    Two columns of a factor span four real dimensions of Hermitian matrices, so some direction
    there changes none of the three traces. Following it to the edge of the cone merges the two.
    At an optimum the objective is constant along it as well.
    """
    values, vectors = np.linalg.eigh(solution)
    columns = (vectors * np.sqrt(values.clip(min=0)))[:, values > _RANK * values[-1]].T
    basis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    vector = columns[-1]
    for column in columns[-2::-1]:
        pair = np.stack([vector, column], 1)
        traces = np.einsum("kij,bji->kb", pair.conj().T @ np.array(kept) @ pair, basis).real
        shifts, axes = np.linalg.eigh(np.tensordot(np.linalg.svd(traces)[2][-1], basis, 1))
        small, large = np.argsort(abs(shifts))
        vector = pair @ axes[:, small] * np.sqrt(1 - shifts[small] / shifts[large])
    return vector
