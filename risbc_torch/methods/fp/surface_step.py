"""The surface block of `fp`: least squares over the unit disc or circle, by ADMM."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.linalg import cholesky, cholesky_solve
from risbc_torch.numerics.tensors import abs2, choose, norm2, tiny

# The least penalty as a share of the mean curvature; the multipliers vanish at high SNR.
_LEAST_PENALTY = 1e-3


class Surface(NamedTuple):
    """θ (B, N), and the factor (B,) by which earlier calls have raised the penalty."""

    theta: Tensor
    caution: Tensor


def descent_direction(matrix: Tensor, miss: Tensor) -> Tensor:
    """Aᴴ·miss, (B, N): where ‖miss − A·step‖² falls fastest."""
    return (miss.conj()[:, None] @ matrix)[:, 0].conj()


def fit_surface(
    matrix: Tensor, miss: Tensor, last: Surface, project: Callable[[Tensor], Tensor], steps: int
) -> Surface:
    """A θ′ = project(θ′) that makes ‖miss − A(θ′ − θ)‖ small, and never larger than at θ.

    A is (B, R, N) and `miss` is (B, R). A few steps of ADMM need not descend. Where they do not,
    θ stays and the next call has a larger penalty.
    """
    rows, elements = matrix.shape[1:]
    theta, pull = last.theta, descent_direction(matrix, miss)
    curvature = norm2(matrix.flatten(1)) / elements
    # The penalty lies midway between the curvature of the objective and that of the constraints,
    # whose multipliers at a solution are |pull|.
    penalty = (abs2(pull).mean(-1).sqrt() * curvature).sqrt() + _LEAST_PENALTY * curvature
    penalty = (last.caution * penalty).clamp(min=tiny(penalty) ** 0.5)[:, None]
    wide = rows <= elements
    gram = matrix @ matrix.mH if wide else matrix.mH @ matrix
    factor = cholesky(gram + torch.diag_embed(penalty.expand(gram.shape[:2])))
    # The rows of `gain` are the columns of (AᴴA + penalty)⁻¹Aᴴ, from the smaller Gram matrix.
    if wide:
        gain = cholesky_solve(matrix, factor).conj_physical().contiguous()
    else:
        gain = cholesky_solve(matrix.mH, factor).mT.contiguous()
    columns = matrix.mT.contiguous()

    def left(point: Tensor) -> Tensor:
        return miss[:, None] - (point - theta)[:, None] @ columns

    held, dual = theta, theta * (pull * theta.conj()).real.clamp(min=0) / penalty
    for _ in range(steps):
        free = held + (left(held - dual) @ gain)[:, 0]
        held = project(free)
        dual = free - held
    descends = norm2(left(held)[:, 0]) <= norm2(miss)
    caution = (last.caution * torch.where(descends, 0.9, 4.0)).clamp(1, 1e6)
    return Surface(choose(descends, held, theta), caution)
