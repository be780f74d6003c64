"""Two surfaces and an objective that the package does not know, as a developer would add them."""

import math
from dataclasses import dataclass

import torch

import risbc_torch as rb
from risbc_torch.model.units import Quantity
from risbc_torch.numerics.tensors import phase, unit_rows
from risbc_torch.precoding.duality import DualityLoss
from risbc_torch.problems.base import Problem
from risbc_torch.problems.objective import Objective
from risbc_torch.surfaces.base import Surface, SurfaceModel


@dataclass(frozen=True)
class Ring(SurfaceModel, Surface):
    """|θ| = radius."""

    radius: float

    _kind = "ring"
    even = True

    def _surface(self):
        return self

    def nearest(self, x):
        return self.radius * phase(x)


@dataclass(frozen=True)
class TwoSided(SurfaceModel, Surface):
    """θ is (2, N) with |θ₀|² + |θ₁|² = 1, and the odd users see θ₁: a sphere for each element."""

    _kind = "two-sided"
    even = True

    def _surface(self):
        return self

    def shape(self, sizes):
        return 2, sizes.elements

    def diagonal(self, channels):
        g = channels.ris_user
        odd = torch.arange(g.shape[1], device=g.device)[:, None] % 2
        sides = torch.cat([g * (1 - odd), g * odd], -1)
        return rb.Channels(channels.bs_ris.repeat(1, 2, 1), sides, channels.direct)

    def nearest(self, x):
        return unit_rows(x.unflatten(-1, (2, -1)).mT).mT.flatten(-2)


@dataclass(frozen=True, kw_only=True)
class FairRate(Problem):
    """Maximize the geometric mean of the users' rates.

    Args:
        bandwidth: in MHz.
    """

    bandwidth: float = 1.0

    _name = "fair-rate"
    _quantity = Quantity("Fair rate", "Mbit/s")

    def _objective(self, sizes, device):
        return FairRateObjective(self, sizes, device)


class FairRateObjective(Objective):
    def __init__(self, problem, sizes, device):
        super().__init__(problem, sizes, device)
        self.bandwidth = problem.bandwidth
        self.loss = DualityLoss(self._rate_loss, torch.log1p, self.weights, None)

    def value(self, sinrs, spent=1.0):
        return self.bandwidth * sinrs.log1p().log().mean(-1).exp() / math.log(2)

    def _rate_loss(self, rates):
        return -rates.log().mean(-1, keepdim=True), 1 / (rates.shape[-1] * rates)
