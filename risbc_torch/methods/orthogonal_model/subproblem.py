"""The convex problem of one step: a proximal move in the disc under linear constraints.

    maximize Re(pᴴx) − Σ s_l/2 |x_l − y_l|²  subject to  |x_l| ≤ 1,  Re(a_rᴴx) = b_r.

For multipliers ν the answer is z / max(|z|, s) with z = p + s·y − Σ ν_r a_r, so optima with
|x_l| < 1 need no special case. A few Newton steps on the dual find ν.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import abs2

# Newton's model keeps this share of the curvature that |z| lacks along z. The rest damps it.
_RADIAL_SHARE = 0.95
# Bounds on the length of a Newton step, as a relative change of z.
SHORTEST_TRUST, LONGEST_TRUST = 0.03, 1.0


class Subproblem(NamedTuple):
    """Leading axes (B, S); x is (R, L) and there are C constraints."""

    base: Tensor  # p + s·y, (R, L)
    floor: Tensor  # s, or next to nothing where |x_l| must be 1, (1, L)
    normals: Tensor  # a, (C, R·L)
    targets: Tensor  # b, (1, C)
    lowest: Tensor  # bounds on ν, (1, C); a lower bound of 0 makes the constraint "≤"
    highest: Tensor


class Dual(NamedTuple):
    """What one solve hands to the next."""

    multipliers: Tensor  # (B, S, 1, C)
    trust: Tensor  # the longest Newton step, as a relative change of z, (B, S, 1, 1)


def _planes(z: Tensor) -> Tensor:
    return torch.view_as_real(z).flatten(-2)


def _primal(problem: Subproblem, multipliers: Tensor) -> tuple[Tensor, Tensor]:
    """x for the multipliers, and the norms of the rows of z."""
    pull = (multipliers @ _planes(problem.normals)).reshape(*problem.base.shape, 2)
    z = problem.base - torch.view_as_complex(pull)
    squares = abs2(z)
    size = (squares if z.shape[2] == 1 else squares.sum(2, keepdim=True)).sqrt_()
    size = torch.maximum(size, problem.floor)
    return z.mul_(size.reciprocal()), size


def solve_subproblem(
    problem: Subproblem, dual: Dual, steps: int, one_sided: bool
) -> tuple[Tensor, Dual]:
    """The point x after `steps` Newton steps from the given multipliers."""
    normals = _planes(problem.normals)
    blocks = problem.normals.unflatten(-1, problem.base.shape[2:])
    multipliers, trust = dual
    x, size = _primal(problem, multipliers)
    residual = _planes(x.flatten(2))[:, :, None] @ normals.mT - problem.targets
    for _ in range(steps):
        inverse = size.reciprocal()
        metric = _planes((blocks * inverse[:, :, None]).flatten(3)) @ normals.mT
        radial = (x.conj()[:, :, None] * blocks).real.sum(3)
        on_circle = inverse * (size - problem.floor).sign_()
        hessian = metric - _RADIAL_SHARE * ((radial * on_circle) @ radial.mT)
        diagonal = hessian.diagonal(dim1=2, dim2=3)
        diagonal += 1e-5 * diagonal + 1e-12
        if one_sided:
            free = ((multipliers > problem.lowest) | (residual > 0)) & (problem.highest > 0)
            hessian = hessian * (free.mT & free) + torch.diag_embed(~free[:, :, 0])
            residual = residual * free
        move = torch.linalg.solve_ex(hessian, residual.mT).result.mT
        length = (
            ((move @ metric * move).sum(3, keepdim=True) / size.sum(3, keepdim=True)).abs().sqrt()
        )
        move = move / (length / trust).clamp(min=1)
        slope = (move * residual).sum(3, keepdim=True)
        multipliers = torch.clamp(multipliers + move, problem.lowest, problem.highest)
        x, size = _primal(problem, multipliers)
        residual = _planes(x.flatten(2))[:, :, None] @ normals.mT - problem.targets
        overshot = (move * residual).sum(3, keepdim=True) < -0.5 * slope
        trust = torch.where(overshot, torch.minimum(trust, length) * 0.5, trust * 1.3).clamp(
            SHORTEST_TRUST, LONGEST_TRUST
        )
    return x, Dual(multipliers, trust)
