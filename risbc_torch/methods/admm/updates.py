"""What both schedules share: Algorithm 2's objective, the y-step, the z-step and the traces.

Source: Sun, Liu, Peng and Jorswieck, "Resource allocation for reconfigurable intelligent surface
aided broadcast channels".
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.qcqp_step import XStep
from risbc_torch.numerics.tensors import norm2, tiny
from risbc_torch.problems.weighted_sum import WeightedSum
from risbc_torch.search.orthogonality.gains import model_value

# Is shown each x-step of a run, and the x that the run took for its solution.
Observer = Callable[[XStep, Tensor], None]
# The floor under Algorithm 2's objective is this power of the smallest number, to leave room for
# what is divided by its root.
LEAST_PRODUCT_POWER = 0.65


class Product(NamedTuple):
    """Algorithm 2's objective, cross·g₁g₂ + first·g₁ + second·g₂ in the gains g_k = ‖h_k‖².

    The scale-free schedule maximizes twice its `root`, which has the same maximizers. The quartic
    itself outgrows any quadratic penalty, so its augmented Lagrangian has no lower bound.
    """

    cross: Tensor
    first: Tensor
    second: Tensor

    @staticmethod
    def of(snr: Tensor, unit: Tensor | float = 1.0) -> "Product":
        """unit² · (γ₁γ₂ + 2γ₁ + 2γ₂) with γ_k = snr_k · g_k, for snr (B, 2)."""
        first, second = (snr * unit).split(1, 1)
        return Product(first * second, 2 * first * unit, 2 * second * unit)

    def first_slope(self, second_gain: Tensor) -> Tensor:
        """The slope in g₁, (B, 1)."""
        return torch.addcmul(self.first, self.cross, second_gain)

    def slopes(self, gains: Tensor) -> Tensor:
        """Both slopes, (B, 2)."""
        return torch.addcmul(torch.cat([self.first, self.second], 1), self.cross, gains.flip(1))

    def swapped(self) -> "Product":
        """The same with the users exchanged."""
        return Product(self.cross, self.second, self.first)

    def root(self, first_gain: Tensor, second_gain: Tensor) -> tuple[Tensor, Tensor]:
        """The square root of the value, which is never zero, and twice its slope in g₁; (B, 1)."""
        slope = self.first_slope(second_gain)
        value = (slope * first_gain).addcmul_(self.second, second_gain)
        root = value.clamp_(min=tiny(value) ** LEAST_PRODUCT_POWER).sqrt_()
        return root, slope.div_(root)


def z_step(z: Tensor, target: Tensor, slope: Tensor, penalty: Tensor) -> Tensor:
    """The paper's z-step for target = F₂x + d₂ + μ₂/ρ₂, with the slope in ‖z‖² and ρ₂ as (B, 1).

    Where the subproblem is unbounded, this is a gradient step of unit length.
    """
    curvature = torch.sub(penalty, slope, alpha=2)
    descent = (target * penalty).addcmul_(z, curvature, value=-1)
    return torch.addcdiv(z, descent, torch.threshold(curvature, 0, 1))


def true_objective(whitened: Tensor, objective: WeightedSum) -> Tensor:
    """The objective under MRT, interference included, for channels (B, 2, M)."""
    return objective.value(sinr(whitened, objective.mrt(whitened)))


def traces(
    whitened: Tensor, objective: WeightedSum, primal: Tensor, dual: Tensor, penalty: Tensor
) -> dict[str, Tensor]:
    """One column of the history."""
    return {
        "objective": true_objective(whitened, objective),
        "model_objective": model_value(objective, norm2(whitened)),
        "primal_residual": primal.double(),
        "dual_residual": dual.double(),
        "penalty": penalty.double(),
    }


def project(x: Tensor) -> Tensor:
    """The y-step: each element onto the unit disc, and the direct link's onto the circle.

    A direct link of exactly zero gives NaN, and its run is treated as diverged.
    """
    size = x.abs()
    size[..., :-1].clamp_(min=1)
    return x / size
