"""Orthonormal bases and eigenvalue bounds from Cholesky factors.

On CUDA, `linalg.qr` and large `eigh` and `svd` loop over the batch, and Cholesky does not.

Source: Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, "Shifted Cholesky QR for computing the
QR factorization of ill-conditioned matrices".
"""

import torch
from torch import Tensor

from risbc_torch.numerics.linalg import cholesky, definite_cholesky, solve_lower
from risbc_torch.numerics.tensors import tiny, unit_rows

_PASSES = 4
# `eigenvalue_bound` looks for the excess over its lower bound between these shares of the norm.
_LEAST_EXCESS, _MOST_EXCESS = 1e-11, 4.0
_BISECTIONS = 12


def gram_factor(rows: Tensor) -> Tensor:
    """A lower triangle L with LLᴴ ⪰ AAᴴ for A (..., r, n) of any rank, equal but for rounding."""
    gram = rows @ rows.mH
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    rounding = 2 * sum(rows.shape[-2:]) * torch.finfo(rows.dtype).eps
    diagonal += rounding * diagonal.real.sum(-1, keepdim=True) + tiny(rows) ** 0.5
    return cholesky(gram)


def orthonormal_rows(rows: Tensor) -> Tensor:
    """Orthonormal rows (..., r, n) with the span of the given ones, in double precision.

    This is Cholesky QR with a shift. Each pass raises the small singular values about a million
    times, to 1 at most, so a few reach any that rounding can tell from zero. Past the rank of
    the rows, the result's singular values are anywhere from 0 to 1.
    """
    rows = unit_rows(rows)
    for _ in range(_PASSES):
        rows = solve_lower(gram_factor(rows), rows)
    return rows


def eigenvalue_bound(matrices: Tensor, below: Tensor) -> Tensor:
    """A proven upper bound (B,) on λmax of Hermitian matrices (B, n, n) in double precision.

    λ is one if λI − A has a Cholesky factor. `below` (B,) is a Rayleigh quotient or other value
    near λmax. Bisection finds the logarithm of the distance from there, so the bound is tight to
    1 % of that distance. It is infinite if a matrix is not finite.
    """
    order = matrices.shape[-1]
    size = torch.linalg.vector_norm(torch.view_as_real(matrices), dim=(1, 2, 3)) + below.abs()
    finite = size.isfinite()
    size = size.where(finite, 0) + tiny(size) ** 0.5
    shifted = matrices.neg().masked_fill_(~finite[:, None, None], 0)
    diagonal = shifted.diagonal(dim1=1, dim2=2)
    base = diagonal + below.where(finite, 0)[:, None]
    excess, span = _MOST_EXCESS * size, _MOST_EXCESS / _LEAST_EXCESS
    for _ in range(_BISECTIONS):
        span **= 0.5
        diagonal.copy_(base + (excess / span)[:, None])
        excess = torch.where(definite_cholesky(shifted)[1], excess / span, excess)
    # A factor that exists in floating point is that of a matrix this close to the given one.
    rounding = 4 * order**2 * torch.finfo(size.dtype).eps * (size + excess)
    return (below + excess + rounding).where(finite, torch.inf)
