"""Maximum ratio transmission, and the power split that is optimal for orthogonal channels."""

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import norm2, tiny, unit_rows
from risbc_torch.problems.base import Problem, per_user, splits_power_equally
from risbc_torch.problems.sum_rate import SumRate


def mrt(effective: Tensor, problem: Problem) -> Tensor:
    """w_k = √p_k · h_k / ‖h_k‖ with the powers of `split_power`, for whitened rows (..., K, M)."""
    return unit_rows(effective) * split_power(norm2(effective), problem).sqrt()[..., None]


def split_power(gains: Tensor, problem: Problem) -> Tensor:
    """The best shares p (..., K) of the power when SINR_k = p_k · gains_k.

    Each user first gets what its `min_sinr` needs. If that exceeds the budget, all demands are
    scaled down alike.
    """
    users = gains.shape[-1]
    if splits_power_equally(problem):
        return torch.full_like(gains, 1 / users)
    weights = per_user(problem, "weights", users, gains.device).to(gains.dtype)
    demands = per_user(problem, "min_sinr", users, gains.device).to(gains.dtype)
    inverse = 1 / gains.clamp(min=tiny(gains) ** 0.25)
    floors = demands * inverse
    floors = floors / floors.sum(-1, keepdim=True).clamp(min=1)
    spare = (1 - floors.sum(-1, keepdim=True)).clamp(min=0)
    if isinstance(problem, SumRate):
        return floors + water_fill(floors + inverse, weights, spare)
    return floors.scatter_add(-1, (weights * gains).argmax(-1, keepdim=True), spare)


def water_fill(ground: Tensor, weights: Tensor, budget: Tensor) -> Tensor:
    """The p ≥ 0 that sums to `budget` (..., 1) and maximizes Σ weights · log(ground + p).

    For two users of equal weight this is the paper's closed form t*, with t* = 0 and 1.
    """
    height = ground / weights.clamp(min=tiny(ground) ** 0.25)
    # Heights count from the lowest, so that a low SNR does not round the budget away.
    height = height - height.amin(-1, keepdim=True)
    below = weights * (height[..., None, :] <= height[..., None])
    levels = (budget + (below * height[..., None, :]).sum(-1)) / below.sum(-1)
    return weights * (levels.amin(-1, keepdim=True) - height).clamp(min=0)
