"""The warm-started form of the x-step: products with one factored matrix, and no decomposition.

With E the two maps stacked, the minimizer is x = centre + Eᴴm for a force m of length 2M. So all
the work is on the images h, through the response K = E A₁⁻¹ Eᴴ. Each round linearizes the
constraint at the last h and solves for ν in closed form. Rounds contract near a solution only if
A(ν) is positive definite there, and that solution is the global optimum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import abs2, norm2, tiny


class Response(NamedTuple):
    """The transpose of K, (B, 2M, 2M), and the weights (B, 2, 1) that A₁ was factored with."""

    transposed: Tensor
    weights: Tensor


class Round(NamedTuple):
    """The images h (B, 2, M), the force m (B, 2, M) and the multiplier ν (B, 1)."""

    images: Tensor
    force: Tensor
    multiplier: Tensor


def factor(gram: Tensor, weights: Tensor) -> Response:
    """The response, from the transpose of EEᴴ and weights (B, 2, 1) of which the first is ≥ 0.

    One Woodbury update per map needs only factors of order M. It is NaN where A₁ is not positive
    definite.
    """
    size = gram.shape[-1] // 2
    for user in (1, 0):
        rows, weight = slice(user * size, (user + 1) * size), weights[:, user, None]
        block = gram[:, rows, rows] * -weight
        block.diagonal(dim1=1, dim2=2).add_(1)
        lower, failure = torch.linalg.cholesky_ex(block)
        half = torch.linalg.solve_triangular(lower, gram[:, rows], upper=False)
        weight = weight.masked_fill(failure[:, None, None] != 0, torch.nan)
        gram = torch.baddbmm(gram, half.mH, half * weight)
    return Response(gram, weights)


def largest_eigenvalue(gram: Tensor, weights: Tensor, steps: int = 6) -> Tensor:
    """λmax of Σ_j weights_j E_jᴴE_j from below, (B,), by a power iteration from each map."""
    size = gram.shape[-1] // 2
    root = weights.sqrt().expand(-1, -1, size).reshape(-1, 1, 2 * size)
    strongest = gram.diagonal(dim1=1, dim2=2).real.unflatten(1, (2, size)).argmax(-1)
    strongest[:, 1] += size
    vectors = gram.gather(1, strongest[..., None].expand(-1, -1, 2 * size)) * root
    for _ in range(steps):
        scale = root * norm2(vectors).clamp(min=tiny(root)).rsqrt()[..., None]
        vectors = ((vectors * scale) @ gram) * root
    return norm2(vectors).amax(-1).sqrt()


def refine(
    response: Response, centred: Tensor, images: Tensor, extra: Tensor | None = None
) -> Round:
    """One round.

    Args:
        response: from `factor`.
        centred: the images of the step's centre, (B, 2, M).
        images: where to linearize, (B, 2, M).
        extra: any force that the response leaves out: the step's pull, and its weights less the
            factored ones times `images`.
    """
    count, _, size = images.shape
    h1, h2 = images.unbind(1)
    push = response.weights * centred
    loads = images.new_zeros(count, 3, 2 * size)
    loads[:, 0] = (push if extra is None else push + extra).flatten(1)
    loads[:, 1, :size], loads[:, 2, size:] = h2, h1
    moves = loads @ response.transposed
    moves[:, 0] += centred.flatten(1)
    # Row i, column j: the j-th gradient of the constraint against the i-th move.
    products = moves @ loads[:, 1:].conj_physical().mT
    base_u, base_w, u_u, u_w, _, w_w = products.flatten(1).unbind(1)
    residual = base_w + base_u.conj() - torch.linalg.vecdot(h1, h2)
    own = (u_u + w_w).real * (1 + 8 * torch.finfo(images.dtype).eps) + tiny(images) ** 0.5
    cross = u_w * (2 / own)
    multiplier = ((residual - cross * residual.conj()) / (own * (1 - abs2(cross))))[:, None]
    both = torch.stack([multiplier.conj(), multiplier], 1)
    shifts = both * moves[:, 1:]
    new = (moves[:, 0] - shifts[:, 0]).sub_(shifts[:, 1]).view_as(images)
    force = (response.weights * new).addcmul_(both, images.flip(1), value=-1)
    return Round(new, force if extra is None else force + extra, multiplier)
