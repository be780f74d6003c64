"""The warm-started forms of the x-step: rounds of a few products, and no decomposition.

Each round linearizes the constraint at the last point and solves for ν in closed form. Rounds
contract near a solution only if A(ν) is positive definite there, and that solution is the global
optimum.

`refine` keeps the objective whole. With E the two maps stacked, the minimizer is x = centre + Eᴴm
for a force m of length 2M, so all the work is on the images h, through the response K = E A₁⁻¹ Eᴴ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.linalg import definite_cholesky, solve_lower
from risbc_torch.numerics.tensors import tiny


def linearized_multiplier(moves: Tensor, normals: Tensor, constant: Tensor | None = None) -> Tensor:
    """The ν (B, 1) for which s = free − ν̄·along_u − ν·along_w has sᴴu + wᴴs + constant = 0.

    `moves` (B, 3, n) holds free, A₁⁻¹u and A₁⁻¹w, and `normals` (B, 2, n) holds u and w.
    """
    products = torch.bmm(moves, normals.conj_physical().mT).flatten(1)
    free_u, free_w, u_u, u_w, _, w_w = products.split(1, 1)
    if constant is not None:
        free_w += constant
    own = (u_u + w_w).real * (1 + 8 * torch.finfo(moves.dtype).eps)
    products.mul_(own.add_(tiny(moves) ** 0.5).reciprocal_())
    residual = free_w + free_u.conj()
    return residual.addcmul(u_w, residual.conj(), value=-2) / (1 - 4 * u_w * u_w.conj())


def constrained(free: Tensor, along_u: Tensor, along_w: Tensor, multiplier: Tensor) -> Tensor:
    """free − ν̄·along_u − ν·along_w, (B, n)."""
    partly = torch.addcmul(free, multiplier.conj(), along_u, value=-1)
    return partly.addcmul_(multiplier, along_w, value=-1)


class Response(NamedTuple):
    """K, (B, 2M, 2M), and for each entry of h the weight it was factored with."""

    matrix: Tensor
    weights: Tensor


class Round(NamedTuple):
    """The images h and the force m, each (B, 2M), and the multiplier ν (B, 1)."""

    images: Tensor
    force: Tensor
    multiplier: Tensor


def factor(gram: Tensor, weights: Tensor) -> Response:
    """The response, from the transpose of EEᴴ and weights (B, 2) of which the first is ≥ 0.

    One Woodbury update per map needs only factors of order M. It is NaN where A₁ is not positive
    definite.
    """
    size = gram.shape[-1] // 2
    for user in (1, 0):
        rows, weight = slice(user * size, (user + 1) * size), weights[:, user, None, None]
        block = gram[:, rows, rows] * -weight
        block.diagonal(dim1=1, dim2=2).add_(1)
        lower, definite = definite_cholesky(block)
        half = solve_lower(lower, gram[:, rows])
        weight = weight.where(definite[:, None, None], torch.nan)
        gram = torch.baddbmm(gram, half.mH, half * weight)
    entries = weights[..., None].expand(-1, -1, size).flatten(1).to(gram.dtype)
    return Response(gram.mT.contiguous(), entries)


def refine(response: Response, centred: Tensor, images: Tensor, extra: Tensor) -> Round:
    """One round.

    Args:
        response: from `factor`.
        centred: the images of the step's centre, (B, 2M).
        images: where to linearize, (B, 2M).
        extra: any force that the response leaves out: the step's pull, and its weights less the
            factored ones times `images`.
    """
    h1, h2 = images.chunk(2, 1)
    push = torch.addcmul(extra, response.weights, centred)
    # Three forces: that of the objective, and the constraint's two gradients (h₂, 0) and (0, h₁).
    loads = torch.cat([push, h2, torch.zeros_like(images), h1], 1).view(len(images), 3, -1)
    moves = torch.bmm(loads, response.matrix.mT)
    (_, u, w), (free, along_u, along_w) = loads.unbind(1), moves.unbind(1)
    # Measured from half the images, the linearized constraint has no constant term.
    free.add_(centred).sub_(images, alpha=0.5)
    multiplier = linearized_multiplier(moves, loads[:, 1:])
    new = constrained(free, along_u, along_w, multiplier).add_(images, alpha=0.5)
    force = constrained(torch.addcmul(extra, response.weights, new), u, w, multiplier)
    return Round(new, force, multiplier)
