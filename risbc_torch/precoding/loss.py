"""The objective and the `min_sinr` demands as one smooth function of the users' rates."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.problems.base import Problem, per_user
from risbc_torch.problems.sum_rate import SumRate

# A search aims this far above each `min_sinr`, in log SINR, so that it ends on the right side.
DEMAND_MARGIN = 2e-5


class Prices(NamedTuple):
    """The augmented Lagrangian of `min_sinr`."""

    multipliers: Tensor  # (B, S, K)
    penalty: Tensor  # (B, S, 1)


class Loss:
    """−log of the common SINR that has the same objective, plus the price of missed demands.

    On this scale a tolerance or a penalty means the same at −20 dB as at 160 dB.
    """

    def __init__(self, problem: Problem, users: int, device: torch.device) -> None:
        self.problem = problem
        self.weights = per_user(problem, "weights", users, device)
        self.shares = self.weights / self.weights.sum()
        self.demands = per_user(problem, "min_sinr", users, device)
        self.has_demands = problem.min_sinr is not None

    def shortfall(self, sinrs: Tensor) -> Tensor:
        """log(min_sinr / SINR), very negative for a user without a demand."""
        return (self.demands / sinrs.clamp(min=1e-30)).clamp(min=1e-30).log() + DEMAND_MARGIN

    def __call__(self, rate: Tensor, prices: Prices | None) -> tuple[Tensor, Tensor]:
        """The loss (..., 1), and how fast it falls with each rate in nat, (..., K)."""
        if isinstance(self.problem, SumRate):
            mean = (self.shares * rate).sum(-1, keepdim=True).expm1() + 1e-30
            slopes = self.shares * (1 + 1 / mean)
        else:
            mean = (self.shares * rate.expm1()).sum(-1, keepdim=True) + 1e-30
            slopes = self.shares * rate.exp() / mean
        value = -mean.log()
        if prices is None:
            return value, slopes
        sinrs = rate.expm1().clamp(min=1e-30)
        charge = (prices.multipliers + prices.penalty * self.shortfall(sinrs)).clamp(min=0)
        cost = (charge.square() - prices.multipliers.square()).sum(-1, keepdim=True) / (
            2 * prices.penalty
        )
        return value + cost, slopes + charge * (1 + 1 / sinrs)
