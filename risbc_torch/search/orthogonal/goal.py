"""The objective of the orthogonal model, as a function of the users' gains ‖h_k‖²."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.model.batch import Batch
from risbc_torch.precoding.mrt import split_power
from risbc_torch.problems.base import Problem, splits_power_equally


@dataclass(frozen=True)
class Goal:
    """A problem with its `weights` and `demands` (K,) on the device."""

    problem: Problem
    weights: Tensor
    demands: Tensor

    @classmethod
    def of(cls, batch: Batch) -> "Goal":
        """The goal of a batch's problem."""
        return cls(batch.problem, batch.weights, batch.min_sinr)

    @property
    def bounds_gains(self) -> bool:
        """Whether `min_sinr` is a constraint on each gain, as no power can be moved to meet it."""
        return splits_power_equally(self.problem) and self.problem.min_sinr is not None

    def least_gains(self, snr: Tensor) -> Tensor:
        """The normalized gains that meet the demands with equal powers; capped far out of reach."""
        return (len(self.demands) * self.demands / snr.clamp(min=1e-300)).clamp(max=1e6)

    def slopes(self, snr: Tensor, gains: Tensor) -> Tensor:
        """The objective's slopes in the normalized gains, scaled so that Σ slope · gain = 1.

        Under a total budget, a gain that grows by some share frees that share of the user's power.
        So the slope is power / gain for every objective, with `min_sinr` met or still out of reach.
        """
        gains = gains + 1e-12
        if splits_power_equally(self.problem):
            shares = self.weights * snr * gains
            shares = shares / (shares.sum(-1, keepdim=True) + 1e-300)
        else:
            shares = split_power(snr * gains, self.problem)
        return shares.to(gains.dtype) / gains

    def value(self, snr: Tensor, gains: Tensor) -> Tensor:
        """The objective without interference; where demands are missed, minus the worst share."""
        whitened = snr * gains
        sinrs = split_power(whitened, self.problem) * whitened
        value = (self.weights * self.problem._utility(sinrs)).sum(-1)
        if self.problem.min_sinr is None:
            return value
        shortfall = ((self.demands - sinrs) / self.demands.clamp(min=1e-300)).amax(-1)
        return torch.where(shortfall > 1e-2, -shortfall, value)
