"""The warm-started forms of the x-step: rounds of a few products, and no decomposition.

Each round linearizes the constraint at the last point and solves for ν in closed form. Rounds
contract near a solution only if A(ν) is positive definite there, and that solution is the global
optimum. With u = A₂x + a₂ and w = A₂ᴴx + a₃, the real and the imaginary part of the constraint have
the normals u + w and i(w − u), and the parts of ν are their multipliers.

`refine` keeps the objective whole. With E the two maps stacked, the minimizer is x = centre + Eᴴm
for a force m of length 2M, so all the work is on the images h, through the response K = E A₁⁻¹ Eᴴ.

A round is a step of sequential quadratic programming, without the curvature of the constraint: see
Nocedal and Wright, "Numerical optimization", chapter 18.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.linalg import definite_cholesky, solve, solve_lower
from risbc_torch.numerics.tensors import tiny

# The ridge on the 2 × 2 system for ν, in rounding errors. The normals can be parallel.
MULTIPLIER_RIDGE = 16


def as_reals(rows: Tensor) -> Tensor:
    """Complex rows (..., n) as real ones (..., 2n), whose inner product is Re aᴴb."""
    return torch.view_as_real(rows).flatten(-2)


def linearized_multiplier(moves: Tensor, normals: Tensor, constant: Tensor | None = None) -> Tensor:
    """The ν (B, 1) whose `constrained` move s has Re aᴴs + c = 0 for both normals a.

    `normals` is (B, 2, n), and `moves` (B, 3, n) holds the free move and A₁⁻¹ times each normal.
    The two c are the parts of the `constant` (B,).
    """
    products = torch.bmm(as_reals(normals), as_reals(moves).mT)
    misses, matrix = products[..., :1], products[..., 1:]
    if constant is not None:
        misses += torch.view_as_real(constant)[..., None]
    diagonal, ridge = (
        matrix.diagonal(dim1=1, dim2=2),
        MULTIPLIER_RIDGE * torch.finfo(moves.dtype).eps,
    )
    torch.add(tiny(moves) ** 0.5, diagonal, alpha=1 + ridge, out=diagonal)
    return torch.view_as_complex(solve(matrix, misses).reshape(-1, 1, 2))


def constrained(free: Tensor, along: Tensor, multiplier: Tensor) -> Tensor:
    """`free` (B, n) less Re ν and Im ν times the two rows of `along` (B, 2, n)."""
    parts = torch.view_as_real(multiplier)
    result = torch.baddbmm(as_reals(free)[:, None], parts, as_reals(along), alpha=-1)
    return torch.view_as_complex(result.view(len(free), -1, 2))


class Response(NamedTuple):
    """K, (B, 2M, 2M); and for each entry of h the weight it was factored with, and −i or i."""

    matrix: Tensor
    weights: Tensor
    turns: Tensor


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
    turns = torch.full_like(entries, 1j)
    turns[:, :size].neg_()
    return Response(gram.mT.contiguous(), entries, turns)


def refine(response: Response, centred: Tensor, images: Tensor, extra: Tensor) -> Round:
    """One round.

    Args:
        response: from `factor`.
        centred: the images of the step's centre, (B, 2M).
        images: where to linearize, (B, 2M).
        extra: any force that the response leaves out: the step's pull, and its weights less the
            factored ones times `images`.
    """
    push, swapped = (
        torch.addcmul(extra, response.weights, centred),
        images.roll(images.shape[1] // 2, 1),
    )
    # Three forces: that of the objective, and the constraint's normals (h₂, h₁) and (−ih₂, ih₁).
    loads = torch.stack([push, swapped, swapped * response.turns], 1)
    moves = torch.bmm(loads, response.matrix.mT)
    # Measured from half the images, the linearized constraint has no constant term.
    free = moves[:, 0].add_(centred).sub_(images, alpha=0.5)
    multiplier = linearized_multiplier(moves, loads[:, 1:])
    new = constrained(free, moves[:, 1:], multiplier).add_(images, alpha=0.5)
    force = constrained(torch.addcmul(extra, response.weights, new), loads[:, 1:], multiplier)
    return Round(new, force, multiplier)
