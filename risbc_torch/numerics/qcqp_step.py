"""ADMM's x-step in factored form, and its exact solution without any N × N matrix for N > 2M."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.qcqp import Optimum, Qcqp, Quadric, apply, apply_adjoint, solve_qcqp
from risbc_torch.numerics.tensors import inner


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
    """An orthonormal basis (B, N, r) that holds the rows of both maps, and the maps in it."""
    basis, triangle = torch.linalg.qr(maps.flatten(1, 2).mH)
    return basis, triangle.mH.resolve_conj().unflatten(1, (2, -1))


def reduced(step: XStep, maps: Tensor) -> Qcqp:
    """The step as a problem in s, where x = centre + basis · s and `maps` are in that basis."""
    h, stacked = step.images(step.centre), maps.flatten(1, 2)
    weights = step.weights[..., None]
    matrix = -stacked.mH @ (maps * weights[..., None]).flatten(1, 2)
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    linear = -apply_adjoint(stacked, (weights * h + step.pull).flatten(1))
    (first, second), (h1, h2) = maps.unbind(1), h.unbind(1)
    left, right = apply_adjoint(first, h2), apply_adjoint(second, h1)
    return Qcqp(matrix, linear, Quadric(first.mH @ second, left, right, inner(h1, h2)))


def solve_exactly(step: XStep) -> Optimum:
    """The global optimum, by the general solver. The step must be in double precision."""
    basis, maps = row_space(step.maps)
    optimum = solve_qcqp(reduced(step, maps))
    return optimum._replace(x=step.centre + apply(basis, optimum.x))
