"""Maximize min_k SINR_k / weight_k under one total power budget."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.model.channels import Sizes
from risbc_torch.model.units import Quantity
from risbc_torch.precoding.power_control import Balancing
from risbc_torch.problems.base import Problem
from risbc_torch.problems.objective import Objective


@dataclass(frozen=True, kw_only=True)
class MaxMinSinr(Problem):
    """Maximize the worst SINR_k / weight_k, as a linear ratio, under one total power budget.

    Args:
        power, noise, unit_modulus, phase_bits, amplitude: as in `WeightedSinr`.
        weights: one per user; 1 by default. A user with the weight 0 is not served.
    """

    weights: Sequence[float] | None = None

    _name = "max-min-sinr"
    _quantity = Quantity("Minimum SINR", "", "dB")
    _kernel = frozenset({"balancing"})

    def _objective(self, sizes: Sizes, device: torch.device) -> "MaxMinSinrObjective":
        return MaxMinSinrObjective(self, sizes, device)


class MaxMinSinrObjective(Objective):
    smooth_precoders = True

    def __init__(self, problem: MaxMinSinr, sizes: Sizes, device: torch.device) -> None:
        super().__init__(problem, sizes, device)
        self.loss = Balancing(self.weights, meet=False, budget=True)

    def value(self, sinrs: Tensor, spent: Tensor | float = 1.0) -> Tensor:
        counts = self.weights > 0
        return (sinrs / self.weights.where(counts, 1)).where(counts, torch.inf).amin(-1)
