"""A surface whose phases are multiples of 2π / 2^bits."""

import math

import torch
from torch import Tensor

from risbc_torch.surfaces.circle import Circle


class Grid(Circle):
    """The points of a continuous surface at equally spaced phases."""

    _kernel = "grid"

    def __init__(self, continuous: Circle, bits: int) -> None:
        self._continuous, self.levels, self.spacing = continuous, 2**bits, 2 * math.pi / 2**bits
        self.even = continuous.even

    def _rounded(self, phases: Tensor) -> Tensor:
        return (phases.to(torch.float64) / self.spacing).round() * self.spacing

    def at(self, phases: Tensor) -> Tensor:
        return self._continuous.at(self._rounded(phases))

    def nearest(self, x: Tensor) -> Tensor:
        return self.at(x.angle())

    def continuous(self) -> Circle:
        return self._continuous

    def violations(self, theta: Tensor) -> dict[str, Tensor]:
        distance = (theta.angle() - self._rounded(theta.angle())).abs()
        return self._continuous.violations(theta) | {"phase_grid": distance}
