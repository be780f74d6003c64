"""Factorizations of many small matrices, in forms that are batched and right on every device.

ROCm's `inv` and `solve` can be wrong without an error above 65,536 matrices, so larger batches are
cut. On CUDA `qr`, and `pinv` with a side above 32, loop over the batch, so Gram-Schmidt replaces
them. Nothing here waits for the host.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import abs2

MOST_MATRICES = 2**16 - 1


def _in_parts(function: Callable[..., Tensor], *batches: Tensor) -> Tensor:
    """`function` of batches that have the leading axes of the first, (..., n, n)."""
    leading, most = batches[0].shape[:-2], MOST_MATRICES
    if leading.numel() <= most:
        return function(*batches)
    parts = (batch.flatten(0, len(leading) - 1).split(most) for batch in batches)
    return torch.cat([function(*part) for part in zip(*parts, strict=True)]).unflatten(0, leading)


def inverse(matrices: Tensor) -> Tensor:
    """The inverses; not finite for a singular matrix."""
    return _in_parts(lambda part: torch.linalg.inv_ex(part).inverse, matrices)


def solve(matrices: Tensor, columns: Tensor) -> Tensor:
    """A⁻¹B for matrices (..., n, n) and columns (..., n, r); not finite for a singular A."""
    return _in_parts(lambda a, b: torch.linalg.solve_ex(a, b).result, matrices, columns)


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factors."""
    return _in_parts(lambda part: torch.linalg.cholesky_ex(part).L, matrices)


def definite_cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors, and which matrices are positive definite and so have one."""

    def marked(part: Tensor) -> Tensor:
        lower, failure = torch.linalg.cholesky_ex(part)
        lower[..., 0, 0].masked_fill_(failure != 0, torch.nan)
        return lower

    lower = _in_parts(marked, matrices)
    return lower, lower[..., 0, 0].isfinite()


def solve_lower(factors: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹B for lower triangles (..., n, n) and columns (..., n, r)."""
    return _in_parts(partial(torch.linalg.solve_triangular, upper=False), factors, columns)


def cholesky_solve(columns: Tensor, factors: Tensor) -> Tensor:
    """(L Lᴴ)⁻¹B for columns (..., n, r) and lower factors (..., n, n)."""
    return _in_parts(lambda factor, part: torch.cholesky_solve(part, factor), factors, columns)


def ridge_basis(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For rows A (..., K, M) with I + A Aᴴ = L Lᴴ: L⁻¹A, L⁻¹, and each L_kk² − 1.

    Gram-Schmidt on [A, I], run twice, keeps the digits that forming A Aᴴ would lose.
    """
    count, width = rows.shape[-2:]
    identity = torch.eye(count, dtype=rows.dtype, device=rows.device)
    stacked = torch.cat([rows, identity.expand(*rows.shape[:-1], count)], -1)
    basis, excess = stacked[..., :0, :], []
    for index, row in enumerate(stacked.split(1, -2)):
        for _ in range(2 * bool(index)):
            row = row - (row.conj() @ basis.mT).conj() @ basis
        excess.append(abs2(row[..., : width + index]).sum(-1))
        basis = torch.cat([basis, row * (1 + excess[-1][..., None]).rsqrt()], -2)
    return basis[..., :width], basis[..., width:], torch.cat(excess, -1)


def ridge_solve(rows: Tensor) -> Tensor:
    """(I + A Aᴴ)⁻¹A for rows A (..., K, M)."""
    left, right, _ = ridge_basis(rows)
    return right.mH @ left
