"""`hermitian_eigen` with its results checked, so that they can be trusted on every device."""

import math

import torch
from torch import Tensor

from risbc_torch.numerics.linalg import eigen_batch, hermitian_eigen

_RESIDUAL = 1e-10


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues (..., n) and eigenvectors as columns (..., n, n), in double precision.

    The Hermitian part of each matrix is decomposed. Every result is checked, and one that fails
    is redone by LAPACK on the host. A matrix that is not finite gives NaN and harms no other.
    This waits for the host, so it does not belong in an inner loop.
    """
    order = matrices.shape[-1]
    double = torch.complex128 if matrices.is_complex() else torch.float64
    # Part by part, so that the copies stay small and a failure costs one part.
    size = eigen_batch(order)
    parts = [_decompose(part.to(double)) for part in matrices.reshape(-1, order, order).split(size)]
    values, vectors = (torch.cat(column) for column in zip(*parts, strict=True))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def _decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    planes = torch.view_as_real(matrices.resolve_conj()) if matrices.is_complex() else matrices
    scale = planes.flatten(1).abs().amax(1)[:, None, None]
    finite = scale.isfinite()
    unit = torch.where(finite & (scale > 0), (matrices + matrices.mH) * (0.5 / scale), 0)
    try:
        values, vectors = hermitian_eigen(unit)
    except torch.linalg.LinAlgError:
        values, vectors = unit.real.new_zeros(unit.shape[:2]), torch.zeros_like(unit)
    wrong = (~_accurate(unit, values, vectors)).nonzero()[:, 0]
    if len(wrong):
        values[wrong], vectors[wrong] = _on_host(unit[wrong])
    return (values * scale[:, 0]).where(finite[:, 0], math.nan), vectors.where(finite, math.nan)


def _accurate(matrices: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    """Whether AV = VΛ and VᴴV = I hold, seen through one generic vector at O(n²) cost."""
    order = matrices.shape[-1]
    probe = 2 + torch.arange(order, device=values.device, dtype=values.dtype).square().cos()
    mixed = (vectors * probe).sum(-1)
    residual = (matrices * mixed[:, None]).sum(-1) - (vectors * (values * probe)[:, None]).sum(-1)
    skew = (vectors * mixed.conj()[..., None]).sum(-2) - probe
    return (residual.abs() + skew.abs()).amax(-1) <= _RESIDUAL * order


def _on_host(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The QR algorithm, which is slower than divide and conquer but has no known failure."""
    import scipy.linalg

    pairs = [scipy.linalg.eigh(matrix, driver="ev") for matrix in matrices.cpu().numpy()]
    values, vectors = (
        torch.stack([torch.from_numpy(array) for array in column]).to(matrices.device)
        for column in zip(*pairs, strict=True)
    )
    return values, vectors
