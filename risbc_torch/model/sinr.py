"""The true SINR and objective, by which every design is scored."""

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import abs2
from risbc_torch.problems.base import DEMAND_TOLERANCE, Problem, per_user


def sinr(effective: Tensor, precoders: Tensor, noise: Tensor | float = 1.0) -> Tensor:
    """|h_kᴴw_k|² / (Σ_{j≠k} |h_kᴴw_j|² + noise_k), shape (..., K), from rows (..., K, M)."""
    received = abs2(effective.conj() @ precoders.mT)
    own = torch.eye(received.shape[-1], dtype=torch.bool, device=received.device)
    # Masking, not subtracting the signal: at 160 dB the difference would be all rounding.
    return received.diagonal(dim1=-2, dim2=-1) / (received.masked_fill(own, 0).sum(-1) + noise)


def objective(problem: Problem, sinrs: Tensor) -> Tensor:
    """The problem's objective, shape (...), from SINRs of shape (..., K)."""
    weights = per_user(problem, "weights", sinrs.shape[-1], sinrs.device)
    return (weights * problem._utility(sinrs)).sum(-1)


def meets_demands(problem: Problem, sinrs: Tensor) -> Tensor:
    """Whether every user has its `min_sinr`, shape (...)."""
    demands = per_user(problem, "min_sinr", sinrs.shape[-1], sinrs.device)
    return (sinrs >= demands * (1 - DEMAND_TOLERANCE)).all(-1)
