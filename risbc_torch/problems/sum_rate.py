"""The weighted sum rate."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from risbc_torch.model.units import Quantity
from risbc_torch.problems.base import Problem


@dataclass(frozen=True)
class SumRate(Problem):
    """Maximize Σ weight_k · log2(1 + SINR_k), in bit/s/Hz, under one total power budget.

    The arguments are those of `WeightedSinr` less `free_power`; weights are 1 by default.
    """

    _name: ClassVar[str] = "sum-rate"
    _quantity: ClassVar[Quantity] = Quantity("Sum rate", "bit/s/Hz")

    def _utility(self, sinr: Tensor) -> Tensor:
        return torch.log1p(sinr) / math.log(2)

    def _default_weight(self, users: int) -> float:
        return 1.0
