"""ADMM's x-step in factored form, and its exact solution without any N × N matrix for N > 3M.

Source: Sun, Liu, Peng and Jorswieck, "Resource allocation for reconfigurable intelligent surface
aided broadcast channels", which solves this step by a semidefinite relaxation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.cholesky import orthonormal_rows
from risbc_torch.numerics.qcqp import (
    Optimum,
    Qcqp,
    Quadric,
    apply,
    apply_adjoint,
    shortest_zero,
    whiten,
)
from risbc_torch.numerics.tensors import inner

# Up to this ratio of N to 2M, finding the row space costs more than the smaller order saves.
_WORTH_REDUCING = 1.5


class XStep(NamedTuple):
    """Minimize ‖x − centre‖² − Σ_j weights_j ‖h_j‖² − 2 Re Σ_j pull_jᴴh_j subject to h₁ᴴh₂ = 0.

    Here h_j = offsets_j + maps_j · x. This is the paper's eq6, divided by ρ/2.

    Attributes:
        maps: (B, 2, M, N).
        offsets, pull: (B, 2, M).
        centre: (B, N).
        weights: (B, 2) real, of either sign.
    """

    maps: Tensor
    offsets: Tensor
    centre: Tensor
    weights: Tensor
    pull: Tensor

    def images(self, x: Tensor) -> Tensor:
        """The rows h_j, (B, 2, M)."""
        return self.offsets + apply(self.maps.flatten(1, 2), x).view_as(self.offsets)


def row_space(maps: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis (B, N, r) that holds the rows of both maps, and the maps in it.

    Where the maps have a lower rank than r, the basis may have shorter columns that they ignore.
    """
    stacked = maps.flatten(1, 2)
    count, rows, length = stacked.shape
    if length <= _WORTH_REDUCING * rows:
        identity = torch.eye(length, dtype=maps.dtype, device=maps.device)
        return identity.expand(count, -1, -1), maps
    basis = orthonormal_rows(stacked).mH.resolve_conj()
    return basis, (stacked @ basis).unflatten(1, (2, -1))


def reduced(step: XStep, maps: Tensor) -> Qcqp:
    """The step as a problem in s, where x = centre + basis · s and `maps` are in that basis."""
    h = step.images(step.centre)
    constraint = _constraint(maps, _coupling(maps), h)
    return Qcqp(_curvature(maps, step.weights), -_gradient(step, maps, h), constraint)


class Whitened(NamedTuple):
    """The part of a step that depends only on its maps and weights.

    Attributes:
        rows: (B, N, r), from `row_space`.
        whitener: (B, r, r), a basis of that space in which the objective's matrix is the identity.
        maps, coupling: the maps (B, 2, M, r) and A₂ (B, r, r) in that basis.
        convex: (B,), whether there is such a basis.
    """

    rows: Tensor
    whitener: Tensor
    maps: Tensor
    coupling: Tensor
    convex: Tensor


def whitened(maps: Tensor, weights: Tensor) -> Whitened:
    """Reduce to the row space, and whiten the objective."""
    rows, maps = row_space(maps)
    whitener, convex = whiten(_curvature(maps, weights))
    maps = (maps.flatten(1, 2) @ whitener).view(maps.shape)
    return Whitened(rows, whitener, maps, _coupling(maps), convex)


def solve_exactly(step: XStep) -> Optimum:
    """The global optimum, by the general solver. The step must be in double precision."""
    rows, whitener, maps, coupling, convex = whitened(step.maps, step.weights)
    h = step.images(step.centre)
    free = _gradient(step, maps, h)
    h = h + apply(maps.flatten(1, 2), free).view_as(h)
    optimum = shortest_zero(_constraint(maps, coupling, h), convex)
    return optimum._replace(x=step.centre + apply(rows, apply(whitener, free + optimum.x)))


def _curvature(maps: Tensor, weights: Tensor) -> Tensor:
    matrix = maps.flatten(1, 2).mH @ (maps * -weights[..., None, None]).flatten(1, 2)
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    return matrix


def _gradient(step: XStep, maps: Tensor, h: Tensor) -> Tensor:
    """Half the steepest descent at the centre, whose images are h."""
    return apply_adjoint(maps.flatten(1, 2), (step.weights[..., None] * h + step.pull).flatten(1))


def _coupling(maps: Tensor) -> Tensor:
    return maps[:, 0].mH @ maps[:, 1]


def _constraint(maps: Tensor, coupling: Tensor, h: Tensor) -> Quadric:
    """h₁ᴴh₂ about the point whose images are h."""
    (first, second), (h1, h2) = maps.unbind(1), h.unbind(1)
    return Quadric(coupling, apply_adjoint(first, h2), apply_adjoint(second, h1), inner(h1, h2))
