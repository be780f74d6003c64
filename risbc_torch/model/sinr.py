"""The true SINR, by which every design is scored."""

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import abs2


def sinr(effective: Tensor, precoders: Tensor) -> Tensor:
    """|h_kᴴw_k|² / (Σ_{j≠k} |h_kᴴw_j|² + 1), shape (..., K), from whitened rows (..., K, M)."""
    received = abs2(effective.conj() @ precoders.mT)
    own = torch.eye(received.shape[-1], dtype=torch.bool, device=received.device)
    # Masking, not subtracting the signal: at 160 dB the difference would be all rounding.
    return received.diagonal(dim1=-2, dim2=-1) / (received.masked_fill(own, 0).sum(-1) + 1)
