"""Eigendecompositions that can be trusted on every device."""

import math

import torch
from torch import Tensor

_RESIDUAL = 1e-10
# CUDA's `eigh` is reported to fail above about 32,000 matrices, and its workspace grows with the
# entries.
MOST_MATRICES, _MOST_ENTRIES = 2**14, 2**22


def eigh(matrices: Tensor, checked: bool = True) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues (..., n) and eigenvectors as columns (..., n, n), in double precision.

    If `checked`, the Hermitian part of each matrix is decomposed, and a result that fails a test is
    redone by LAPACK on the host. A matrix that is not finite gives NaN and harms no other. That
    reads the host, so the steps of an iteration go unchecked.
    """
    order = matrices.shape[-1]
    double = torch.complex128 if matrices.is_complex() else torch.float64
    # Part by part, so that the copies stay small and a failure costs one part.
    size = max(1, min(MOST_MATRICES, _MOST_ENTRIES // order**2))
    decompose = _decompose if checked else _unchecked
    parts = [decompose(part.to(double)) for part in matrices.reshape(-1, order, order).split(size)]
    values, vectors = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def _unchecked(matrices: Tensor) -> tuple[Tensor, Tensor]:
    return torch.linalg.eigh(matrices.nan_to_num(0, 0, 0))


def _decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    planes = torch.view_as_real(matrices.resolve_conj()) if matrices.is_complex() else matrices
    scale = planes.flatten(1).abs().amax(1)[:, None, None]
    finite = scale.isfinite()
    unit = torch.where(finite & (scale > 0), (matrices + matrices.mH) * (0.5 / scale), 0)
    try:
        values, vectors = _unchecked(unit)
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
