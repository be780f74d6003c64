"""Maximize Σ weight_k · log2(1 + SINR_k) under one total power budget."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.model.channels import Sizes
from risbc_torch.model.units import Quantity
from risbc_torch.precoding.duality import DualityLoss
from risbc_torch.precoding.loss import Precoding, finished
from risbc_torch.precoding.two_user import best_with_total_budget
from risbc_torch.precoding.water_filling import water_fill
from risbc_torch.precoding.wmmse import wmmse
from risbc_torch.problems.weighted_sum import WeightedProblem, WeightedSum


@dataclass(frozen=True)
class SumRate(WeightedProblem):
    """Maximize Σ weight_k · log2(1 + SINR_k), in bit/s/Hz, under one total power budget.

    The arguments are those of `WeightedSinr` less `free_power`; weights are 1 by default.
    """

    _name = "sum-rate"
    _quantity = Quantity("Sum rate", "bit/s/Hz")
    _kernel = frozenset({"sum-rate", "gains"})

    def _objective(self, sizes: Sizes, device: torch.device) -> "SumRateObjective":
        return SumRateObjective(self, sizes, device)


class SumRateObjective(WeightedSum):
    def __init__(self, problem: SumRate, sizes: Sizes, device: torch.device) -> None:
        super().__init__(problem, sizes, device)
        self.loss = DualityLoss(self._rate_loss, self.utility, self.weights, self.stated_demands)

    def utility(self, sinrs: Tensor) -> Tensor:
        return torch.log1p(sinrs) / math.log(2)

    def _rate_loss(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        mean = (rates @ self.shares[:, None]).expm1() + 1e-30
        return -mean.log(), torch.addcdiv(self.shares, self.shares, mean)

    def _share_out(self, gains: Tensor, floors: Tensor, spare: Tensor) -> Tensor:
        return floors + water_fill(floors + 1 / gains, self.weights, spare)

    def _precoders_without_demands(self, h: Tensor, max_iterations: int) -> Precoding:
        if h.shape[1] == 2:
            return finished(best_with_total_budget(h, self.weights, self.utility))
        # Both searches are local, and they end at different choices of users.
        first = wmmse(h, self.weights, max_iterations)
        return self.better(h, first, self.loss.best_precoders(h, max_iterations))
