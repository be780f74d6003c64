"""The x-step by CVXPY: its semidefinite relaxation, which is tight, and a rank-one solution."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from risbc_torch.reference.program import solve_program

ACCURACY = 1e-8
_RANK = 1e-7
# The forms are scaled here. Clarabel's own scaling on top of that costs a digit.
_CLARABEL = {
    "solver": "CLARABEL",
    "equilibrate_enable": False,
    "tol_gap_abs": ACCURACY,
    "tol_gap_rel": ACCURACY,
    "tol_feas": ACCURACY,
}


class RelaxedStep(NamedTuple):
    """The optimal value, a minimizer, and whether the solver reached its accuracy.

    The first two are NaN if the step is unbounded or infeasible.
    """

    value: float
    x: NDArray
    accurate: bool


def bordered(matrix: NDArray, left: NDArray, right: NDArray, constant: complex) -> NDArray:
    """The matrix of xᴴ·matrix·x + xᴴ·left + rightᴴ·x + constant as a form in (x, 1)."""
    return np.block([[matrix, left[:, None]], [right.conj()[None], np.array([[constant]])]])


def relax_x_step(cost: NDArray, constraint: NDArray, **options: Any) -> RelaxedStep:
    """Minimize one `bordered` form subject to another being zero, for one realization.

    The relaxation is posed through its dual, which has three variables and which solvers take to
    more digits. `options` go to CVXPY; the default, Clarabel, needs memory of order N⁴.
    """
    import cvxpy as cp

    scale = np.linalg.norm(cost) or 1.0
    constraint = constraint / (np.linalg.norm(constraint) or 1.0)
    corner = np.zeros_like(constraint)
    corner[-1, -1] = 1
    forms = [corner, constraint + constraint.conj().T, 1j * (constraint - constraint.conj().T)]
    multipliers = cp.Variable(3)
    cone = _real(cost / scale) - sum(multipliers[i] * _real(forms[i]) for i in range(3)) >> 0
    problem = cp.Problem(cp.Maximize(multipliers[0]), [cone])
    accurate = solve_program(problem, **(options or _CLARABEL))
    if multipliers.value is None:
        return RelaxedStep(np.nan, np.full(len(cost) - 1, np.nan, complex), accurate)
    (a, b), (c, d) = (np.hsplit(half, 2) for half in np.vsplit(cone.dual_value, 2))
    vector = rank_one(a + d + 1j * (c - b), forms)
    return RelaxedStep(float(problem.value * scale), vector[:-1] / vector[-1], accurate)


def _real(matrix: NDArray) -> NDArray:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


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
