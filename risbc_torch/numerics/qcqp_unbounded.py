"""The paper's step for an x-step that may be unbounded: stay feasible and lower the objective.

Source: Sun, Liu, Peng and Jorswieck, "Resource allocation for reconfigurable intelligent surface
aided broadcast channels".
"""

import torch
from torch import Tensor

from risbc_torch.numerics.eigen import eigh
from risbc_torch.numerics.qcqp import Qcqp, apply, apply_adjoint
from risbc_torch.numerics.qcqp_step import XStep, reduced, row_space
from risbc_torch.numerics.tensors import inner, tiny

_RANK = 1e-12


def descend(step: XStep, x: Tensor) -> Tensor:
    """The next iterate from a feasible x (B, N), with no N × N matrix for N > 3M."""
    basis, maps = row_space(step.maps)
    inside = apply_adjoint(basis, x - step.centre)
    move, convex = null_space_move(reduced(step, maps), inside)
    # Outside the row space the objective is ‖x − centre‖², and only Newton's step goes there.
    return torch.where(convex[:, None], step.centre + apply(basis, inside), x) + apply(basis, move)


def null_space_move(problem: Qcqp, x: Tensor) -> tuple[Tensor, Tensor]:
    """A move s with A₂s = 0 along which g is constant, and whether f is convex on such moves.

    If so, s minimizes f among them. If not, s is the unit direction of least curvature, signed to
    go downhill. The move is zero where A₂ leaves no room, as for N ≤ M.
    """
    local = problem.constraint.about(x)
    values, vectors = eigh(local.matrix.mH @ local.matrix)
    kernel = (vectors * (values <= _RANK * values[:, -1:])[:, None]) @ vectors.mH
    projector = _real_matrix(kernel)
    for normal in (local.left + local.right, 1j * (local.right - local.left)):
        whole = _real_vector(normal)
        part = apply(projector, whole)
        size = inner(part, part)
        scale = torch.where(size > _RANK**2 * inner(whole, whole), 1 / size, 0)
        projector = projector - scale[:, None, None] * part[:, :, None] * part[:, None]
    matrix = _real_matrix(problem.matrix)
    # Forbidden directions get a positive curvature, so that they are never the least.
    ceiling = matrix.abs().amax((1, 2), keepdim=True)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    values, vectors = eigh(projector @ matrix @ projector + ceiling * (identity - projector))
    gradient = apply(projector, _real_vector(apply(problem.matrix, x) + problem.linear))
    slopes, convex = apply_adjoint(vectors, gradient), values[:, 0] > 0
    newton = -apply(vectors, slopes / values.clamp(min=tiny(values)))
    downhill = torch.where(slopes[:, :1] > 0, -vectors[..., 0], vectors[..., 0])
    move = apply(projector, torch.where(convex[:, None], newton, downhill))
    return torch.complex(*move.chunk(2, -1)), convex


def _real_vector(vector: Tensor) -> Tensor:
    return torch.cat([vector.real, vector.imag], -1)


def _real_matrix(matrix: Tensor) -> Tensor:
    return torch.cat([_real_vector(matrix.conj()), _real_vector(1j * matrix.conj())], -2)
