"""Uplink-downlink duality: the best linear precoders as a function of K uplink powers.

With whitened channels, G_jk = h_jᴴh_k and uplink powers q that sum to 1, user k can have the rate
−ln Z_kk in the downlink, where Z = (I + Q^½ G Q^½)⁻¹. Every Pareto-optimal design has this form.
"""

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import abs2, norm2, unit_rows


def inverse_covariance(signals: Tensor) -> Tensor:
    """Z, (..., K, K), from the rows √q_k · h_k, (..., K, M)."""
    gram = signals.conj_physical() @ signals.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(1)
    return torch.linalg.inv_ex(gram).inverse


def rates(inverse: Tensor) -> Tensor:
    """Each user's rate in nat, (..., K), from Z."""
    return -inverse.diagonal(dim1=-2, dim2=-1).real.log()


def receivers(h: Tensor, powers: Tensor) -> Tensor:
    """The MMSE beams as unit rows, (..., K, M); zero for a user without power.

    A QR factorization of [Hᵀ Q^½; I] keeps the digits that the Gram matrix loses at high SNR.
    """
    users, antennas = h.shape[-2:]
    identity = torch.eye(users, dtype=h.dtype, device=h.device).expand(*h.shape[:-1], users)
    stacked = torch.cat([h * powers.sqrt()[..., None], identity], -1).mT
    basis, triangle = torch.linalg.qr(stacked)
    beams = torch.linalg.solve_triangular(triangle.conj(), basis[..., :antennas, :].mT, upper=True)
    return unit_rows(beams * (powers > 0)[..., None])


def downlink(h: Tensor, powers: Tensor) -> Tensor:
    """The precoders (..., K, M) that give every user its uplink SINR, at a total power of 1."""
    beams = receivers(h, powers)
    leakage = abs2(h.conj() @ beams.mT) * powers[..., None]
    leakage.diagonal(dim1=-2, dim2=-1).zero_()
    # The loading stands in for the noise where interference has rounded it away.
    system = torch.diag_embed(1 + (1 + 1e-13) * leakage.sum(-2)) - leakage
    shares = torch.linalg.solve_ex(system, powers).result.nan_to_num(0, 0, 0).clamp(min=0)
    return beams * (shares / shares.sum(-1, keepdim=True).clamp(min=1e-300)).sqrt()[..., None]


def safe_backoff(h: Tensor, demands: Tensor | None) -> Tensor:
    """A factor (..., 1, 1) ≤ 1 on the amplitude of `h` at which Z can be computed.

    It is 1 unless the channels are linearly dependent, as with K > M. Then it holds the SNR to
    90 dB, where the best design has all but stopped changing with the power, or to 30 dB above
    the largest of the SINR `demands` (K,).
    """
    correlation = inverse_covariance(1e6 * unit_rows(h))
    errors = correlation.diagonal(dim1=-2, dim2=-1).real * (norm2(h) > 0)
    strongest = norm2(h).amax(-1)
    highest = 1e9 if demands is None else (1e3 * demands.amax()).clamp(min=1e9)
    factor = torch.where(errors.amax(-1) > 1e-6, (highest / strongest).clamp(max=1), 1)
    return factor.sqrt()[..., None, None]
