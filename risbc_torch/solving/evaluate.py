"""`evaluate`: a user's own design, scored by the rules of `solve`."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from risbc_torch.model.batch import finite_realizations, zero_invalid
from risbc_torch.model.channels import Channels, as_complex, check_channels
from risbc_torch.model.errors import InputError
from risbc_torch.model.sinr import objective, sinr
from risbc_torch.model.solution import Status
from risbc_torch.numerics.tensors import abs2, choose
from risbc_torch.precoding.best import best_precoders, precoding_footprint
from risbc_torch.precoding.envelope import follow_channel
from risbc_torch.problems.base import (
    DEMAND_TOLERANCE,
    Problem,
    check_problem,
    per_user,
    splits_power_equally,
)
from risbc_torch.solving.solve import MEMORY_BUDGET


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """The score of B designs, as tensors on the device of the channels.

    Attributes:
        theta: (B, N) complex128, as given.
        precoders: (B, K, M) complex128, as given or as found.
        sinr: (B, K), interference included.
        objective: (B,), the problem's objective at `sinr`, whether or not the design is feasible.
        status: (B,) `CONVERGED` for a feasible design, `NO_FEASIBLE_POINT` for one that violates
            a constraint, `INVALID_INPUT` where the channels or the design hold a NaN or infinity.
        feasible: (B,) bool, whether no violation exceeds 1e-6.
        violations: (B,) for each constraint of the problem, the worst over elements or users and
            zero where it holds. `modulus` is |θ| − 1, `power` the excess as a share of the budget,
            `unit_modulus` the distance of |θ| from 1, `phase_grid` the distance of the phase from
            the grid in radians, and `min_sinr` the shortfall as a share of the demand.
    """

    theta: Tensor
    precoders: Tensor
    sinr: Tensor
    objective: Tensor
    status: Tensor
    feasible: Tensor
    violations: dict[str, Tensor]

    def __len__(self) -> int:
        return self.status.shape[0]


def evaluate(channels: Channels, problem: Problem, theta: Any, precoders: Any = None) -> Evaluation:
    """Score a design and report the constraints it violates, without altering it.

    The result is differentiable in `theta` and `precoders`. If the precoders are found here, the
    gradient of `objective` is that of the optimum over precoders; `sinr` and `precoders` then
    carry only as much of their dependence on `theta` as that needs.

    Args:
        channels: B realizations.
        problem: a `WeightedSinr` or a `SumRate`.
        theta: the diagonal of Θ, (B, N), or (N,) for all realizations.
        precoders: rows w_k, (B, K, M) or (K, M), with ‖w_k‖² in watts. By default the best that
            the library finds for `theta`.
    """
    check_channels(channels)
    elements, antennas, users = channels.sizes
    check_problem(problem, users)
    theta = _batched(theta, "theta", channels, "(B, N)", (elements,))
    valid = finite_realizations(channels) & theta.isfinite().all(1)
    if precoders is not None:
        precoders = _batched(precoders, "precoders", channels, "(B, K, M)", (users, antennas))
        valid = valid & precoders.isfinite().flatten(1).all(1)
    # Zeros go in before any product, or a NaN would reach the gradient of a shared design.
    zero = theta.new_zeros(())
    channels = zero_invalid(channels, valid)
    surface = choose(valid, theta, zero)
    noise = per_user(problem, "noise", users, channels.device)
    with torch.autocast(channels.device.type, enabled=False):
        effective = channels.effective(surface)
        if precoders is None:
            beams = _find_precoders(effective * (problem.power / noise).sqrt()[:, None], problem)
            precoders = choose(valid, beams, zero + math.nan)
        else:
            beams = choose(valid, precoders, zero)
        sinrs = sinr(effective, beams, noise)
    violations = _violations(problem, surface, beams, sinrs)
    feasible = valid & (torch.stack(list(violations.values())) <= DEMAND_TOLERANCE).all(0)
    status = torch.where(feasible, int(Status.CONVERGED), int(Status.NO_FEASIBLE_POINT))
    missing = noise.new_full((), math.nan)
    return Evaluation(
        theta=theta,
        precoders=precoders,
        sinr=choose(valid, sinrs, missing),
        objective=choose(valid, objective(problem, sinrs), missing),
        status=status.masked_fill(~valid, int(Status.INVALID_INPUT)),
        feasible=feasible,
        violations={name: choose(valid, size, missing) for name, size in violations.items()},
    )


def _batched(given: Any, name: str, channels: Channels, axes: str, one: tuple[int, ...]) -> Tensor:
    values = as_complex(given, name)
    shape = (len(channels), *one)
    if values.shape not in (shape, one, (1, *one)):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}. Pass {axes} = {shape}, or {one} for all "
            "realizations."
        )
    return values.to(channels.device, torch.complex128).expand(shape)


def _find_precoders(whitened: Tensor, problem: Problem) -> Tensor:
    """The best precoders in √watts, a chunk at a time."""
    _, users, antennas = whitened.shape
    parts = []
    for chunk in whitened.split(max(1, MEMORY_BUDGET // precoding_footprint(antennas, users))):
        with torch.no_grad():
            best = best_precoders(chunk.detach(), problem)
        parts.append(follow_channel(chunk, best, problem) if chunk.requires_grad else best)
    return torch.cat(parts) * math.sqrt(problem.power)


def _violations(
    problem: Problem, theta: Tensor, precoders: Tensor, sinrs: Tensor
) -> dict[str, Tensor]:
    users = sinrs.shape[1]
    shares = abs2(precoders).sum(-1) / problem.power
    spent = users * shares if splits_power_equally(problem) else shares.sum(-1, keepdim=True)
    excess = {"modulus": theta.abs() - 1, "power": spent - 1}
    if problem.unit_modulus or problem.phase_bits is not None:
        excess["unit_modulus"] = excess["modulus"].abs()
    if problem.phase_bits is not None:
        spacing = 2 * math.pi / 2**problem.phase_bits
        steps = theta.angle() / spacing
        excess["phase_grid"] = (steps - steps.round()).abs() * spacing
    if problem.min_sinr is not None:
        demands = per_user(problem, "min_sinr", users, sinrs.device)
        excess["min_sinr"] = (demands - sinrs) / torch.where(demands > 0, demands, 1)
    return {name: size.amax(-1).relu() for name, size in excess.items()}
