"""What both schedules share: Algorithm 2's objective and z-step, and the traces."""

import torch
from torch import Tensor

from risbc_torch.model.sinr import objective, sinr
from risbc_torch.numerics.tensors import norm2
from risbc_torch.precoding.mrt import mrt, split_power
from risbc_torch.problems.base import Problem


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


def true_objective(whitened: Tensor, problem: Problem) -> Tensor:
    """The objective under MRT, interference included, for channels (B, 2, M)."""
    return objective(problem, sinr(whitened, mrt(whitened, problem)))


def model_objective(gains: Tensor, problem: Problem) -> Tensor:
    """The objective that whitened gains (B, 2) would give if the channels were orthogonal."""
    return objective(problem, gains * split_power(gains, problem))


def traces(
    whitened: Tensor, problem: Problem, primal: Tensor, dual: Tensor, penalty: Tensor
) -> dict[str, Tensor]:
    """One column of the history."""
    return {
        "objective": true_objective(whitened, problem),
        "model_objective": model_objective(norm2(whitened), problem),
        "primal_residual": primal.double(),
        "dual_residual": dual.double(),
        "penalty": penalty.double(),
    }
