"""The objective and the `min_sinr` demands as one smooth function of the users' rates."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.problems import Problem, SumRate, per_user

# A search aims this far above each `min_sinr`, in log SINR, so that it ends on the right side.
DEMAND_MARGIN = 2e-5


class Prices(NamedTuple):
    """The augmented Lagrangian of `min_sinr`."""

    multipliers: Tensor  # (B, S, K)
    penalty: Tensor  # (B, S, 1)


class Loss:
    """−log of the objective, plus the price of missed demands, as a function of rates in nat."""

    def __init__(self, problem: Problem, users: int, device: torch.device) -> None:
        self.problem = problem
        self.weights = per_user(problem, "weights", users, device)
        self.demands = per_user(problem, "min_sinr", users, device)
        self.has_demands = problem.min_sinr is not None

    def shortfall(self, sinrs: Tensor) -> Tensor:
        """log(min_sinr / SINR), very negative for a user without a demand."""
        return (self.demands / sinrs.clamp(min=1e-30)).clamp(min=1e-30).log() + DEMAND_MARGIN

    def __call__(self, rate: Tensor, prices: Prices | None) -> tuple[Tensor, Tensor]:
        """The loss (..., 1), and its slope in each rate with the sign reversed, (..., K)."""
        linear = isinstance(self.problem, SumRate)
        total = (self.weights * (rate if linear else rate.expm1())).sum(-1, keepdim=True) + 1e-30
        value, slopes = (
            -total.log(),
            (self.weights if linear else self.weights * rate.exp()) / total,
        )
        if prices is None:
            return value, slopes
        sinrs = rate.expm1().clamp(min=1e-30)
        charge = (prices.multipliers + prices.penalty * self.shortfall(sinrs)).clamp(min=0)
        cost = (charge.square() - prices.multipliers.square()).sum(-1, keepdim=True) / (
            2 * prices.penalty
        )
        return value + cost, slopes + charge * (1 + 1 / sinrs)
