"""The convex problem of one step: a proximal move in the disc under linear constraints.

    maximize pᵀx − Σ s_l/2 ‖x_l − y_l‖²  subject to  ‖x_l‖ ≤ 1,  a_rᵀx = b_r.

For multipliers ν the answer is z / max(‖z‖, s) with z = p + s·y − Σ ν_r a_r, so optima with
‖x_l‖ < 1 need no special case. A few Newton steps on the dual find ν. All is real, with the real
and imaginary parts as separate planes, on which torch's kernels are several times faster.

The derivation is our own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.linalg import solve

# Newton's model keeps this share of the curvature that ‖z‖ lacks along z. The rest damps it.
RADIAL_SHARE = 0.95
# Bounds on the length of a Newton step, as a relative change of z.
SHORTEST_TRUST, LONGEST_TRUST = 0.03, 1.0
# Its factors after a step that overshoots, and after any other.
TRUST_FALL, TRUST_RISE = 0.5, 1.3


class Subproblem(NamedTuple):
    """One problem per row, with P planes of L elements and C constraints."""

    base: Tensor  # p + s·y, (P, L)
    floor: Tensor  # s, or next to nothing where ‖x_l‖ must be 1, (1, L)
    normals: Tensor  # a, (C, P, L)
    targets: Tensor  # b, (1, C)
    lowest: Tensor  # bounds on ν, (1, C); a lower bound of 0 makes the constraint "≤"
    highest: Tensor


class Dual(NamedTuple):
    """What one solve hands to the next, per row."""

    multipliers: Tensor  # (1, C)
    trust: Tensor  # the longest Newton step, (1, 1)


def _primal(problem: Subproblem, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """x for the multipliers, max(‖z_l‖, s_l), and the residuals of the constraints."""
    normals = problem.normals.flatten(2)
    z = torch.baddbmm(problem.base.flatten(1)[:, None], multipliers, normals, alpha=-1)
    planes = z.view_as(problem.base)
    size = torch.maximum(_plane_dot(planes, planes).sqrt_()[:, None], problem.floor)
    return planes.div_(size), size, torch.baddbmm(problem.targets, z, normals.mT, beta=-1)


def _plane_dot(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[-2] > 2:
        return (a * b).sum(-2)
    return (a[..., 0, :] * b[..., 0, :]).addcmul_(a[..., 1, :], b[..., 1, :])


def solve_subproblem(
    problem: Subproblem, dual: Dual, steps: int, one_sided: bool
) -> tuple[Tensor, Dual]:
    """The point x after `steps` Newton steps from the given multipliers."""
    multipliers, trust = dual
    x, size, residual = _primal(problem, multipliers)
    for _ in range(steps):
        metric = (problem.normals / size[:, None]).flatten(2) @ problem.normals.flatten(2).mT
        radial = _plane_dot(x[:, None], problem.normals)
        on_circle = (size - problem.floor).sign_().div_(size)
        hessian = torch.baddbmm(metric, radial * on_circle, radial.mT, alpha=-RADIAL_SHARE)
        hessian.diagonal(dim1=1, dim2=2).mul_(1 + 1e-5).add_(1e-12)
        if one_sided:
            free = ((multipliers > problem.lowest) | (residual > 0)) & (problem.highest > 0)
            hessian = hessian * (free.mT & free) + torch.diag_embed(~free[:, 0])
            residual = residual * free
        move = solve(hessian, residual.mT).mT
        length = (move @ metric @ move.mT).div_(size.sum(2, keepdim=True)).abs_().sqrt_()
        move = move / (length / trust).clamp_(min=1)
        slope = residual @ move.mT
        multipliers = torch.clamp(multipliers + move, problem.lowest, problem.highest)
        x, size, residual = _primal(problem, multipliers)
        overshot = torch.baddbmm(slope, residual, move.mT, beta=0.5) < 0
        trust = torch.where(overshot, TRUST_FALL * torch.minimum(trust, length), TRUST_RISE * trust)
        trust = trust.clamp_(SHORTEST_TRUST, LONGEST_TRUST)
    return x, Dual(multipliers, trust)
