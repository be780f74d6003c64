"""What both schedules share: Algorithm 2's objective and z-step, the y-step, and the traces."""

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.tensors import abs2, norm2, tiny
from risbc_torch.problems.weighted_sum import WeightedSum
from risbc_torch.search.orthogonal.gains import model_value


def product_slopes(snr: Tensor, gains: Tensor) -> Tensor:
    """The slopes (B, 2) in each gain ‖h_k‖² of Algorithm 2's objective, γ₁γ₂ + 2γ₁ + 2γ₂.

    Here γ_k = snr_k · gains_k. Whitening by each user's own noise lets the two differ.
    """
    return snr * (snr * gains + 2).flip(-1)


def z_step(z: Tensor, target: Tensor, slope: Tensor, penalty: Tensor) -> Tensor:
    """The paper's z-step for target = F₂x + d₂ + μ₂/ρ₂, with the slope in ‖z‖² and ρ₂ as (B, 1).

    Where the subproblem is unbounded, this is a gradient step of unit length.
    """
    curvature, force = penalty - 2 * slope, penalty * target
    return torch.where(curvature > 0, force / curvature, (1 - curvature) * z + force)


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
    """The y-step: each element onto the unit disc, and the direct link's onto the circle."""
    size = abs2(x)
    size[..., :-1].clamp_(min=1)
    size[..., -1].clamp_(min=tiny(size))
    return x * size.rsqrt_()
