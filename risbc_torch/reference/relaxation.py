"""The semidefinite relaxation of the two-user weighted-SINR model (the paper's eq4), by CVXPY."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from risbc_torch.reference.program import solve_program

# The relaxation counts as rank one when its second eigenvalue is below this share of the first.
_RANK_ONE = 1e-2


class Relaxation(NamedTuple):
    """An upper bound, whether the solution has rank one, and x from its leading eigenvector.

    The bound is NaN if the solver finds that no surface makes the channels orthogonal.
    `accurate` is whether it reached its accuracy; if not, the rest is only an estimate.
    """

    bound: float
    rank_one: bool
    x: NDArray
    accurate: bool


def relax_weighted_sinr(maps: NDArray, weights: NDArray, accuracy: float = 1e-6) -> Relaxation:
    """Bound Σ weights_k ‖h_k‖² subject to h₁ᴴh₂ = 0 and |x| ≤ 1, for one realization, by SCS.

    Args:
        maps: both E_k, (2, M, N + 1), at any scale.
        weights: (2,), with any factor of power over noise included.
        accuracy: SCS's absolute and relative tolerance.
    """
    import cvxpy as cp

    sizes = np.linalg.norm(maps, axis=(1, 2))
    first, second = maps / np.where(sizes > 0, sizes, 1)[:, None, None]
    shares = weights * sizes**2
    scale = shares.sum() or 1.0
    gain = (shares[0] * first.conj().T @ first + shares[1] * second.conj().T @ second) / scale
    lifted = cp.Variable(gain.shape, hermitian=True)
    moduli = cp.real(cp.diag(lifted))
    orthogonal = cp.sum(cp.multiply(second.T @ first.conj(), lifted)) == 0
    problem = cp.Problem(
        cp.Maximize(cp.real(cp.sum(cp.multiply(gain.T, lifted)))),
        [lifted >> 0, moduli[:-1] <= 1, moduli[-1] == 1, orthogonal],
    )
    accurate = solve_program(problem, solver="SCS", eps=accuracy)
    if lifted.value is None:
        return Relaxation(np.nan, False, np.zeros(len(gain) - 1, complex), accurate)
    values, vectors = np.linalg.eigh(lifted.value)
    if not maps[..., -1].any():
        # Without a direct link the last coordinate is tied to nothing, and must not count as rank.
        values, vectors = np.linalg.eigh(np.pad(lifted.value[:-1, :-1], (0, 1)))
    leading = vectors[:, -1] * np.sqrt(abs(values[-1]))
    x = leading[:-1] * np.exp(-1j * np.angle(leading[-1]))
    rank_one = bool(values[-2] <= _RANK_ONE * values[-1])
    return Relaxation(float(problem.value * scale), rank_one, x / np.maximum(abs(x), 1), accurate)
