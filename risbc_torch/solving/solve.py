"""`solve`: checks, chunks, one method, and the scoring of what it returns."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from risbc_torch.model.batch import Batch, finite_realizations, prepare, zero_invalid
from risbc_torch.model.channels import Channels, Sizes, as_complex, check_channels
from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError, require_integer, require_positive
from risbc_torch.model.sinr import meets_demands, objective, sinr
from risbc_torch.model.solution import Solution, Status, concatenate
from risbc_torch.numerics.tensors import choose, clip_to_disc
from risbc_torch.problems.base import Problem, per_user
from risbc_torch.search.method import Design, Method
from risbc_torch.solving import certificate
from risbc_torch.solving.registry import checked_method

MEMORY_BUDGET = 2**30


def solve(
    channels: Channels,
    problem: Problem,
    method: str | Method = "auto",
    *,
    certify: bool = False,
    warm_start: Any = None,
    history: bool = False,
    device: torch.device | str | None = None,
    chunk_size: int | None = None,
    memory_budget: float = MEMORY_BUDGET,
    progress: Callable[[int], object] | None = None,
) -> Solution:
    """Design the surface and the precoders for every realization.

    Args:
        channels: B realizations.
        problem: a `WeightedSinr` or a `SumRate`.
        method: a name, or an options object such as `Admm(max_iterations=300)`.
        certify: also prove an upper bound on the two-user orthogonal model's optimum.
        warm_start: θ of shape (B, N) or (N,), or a `Solution`, to start from.
        history: keep per-iteration traces.
        device: where to compute, chunk by chunk. Results return to the device of `channels`.
        chunk_size: realizations per chunk; by default as many as fit `memory_budget`.
        memory_budget: bytes of working memory, inputs and results aside.
        progress: called after each chunk with the number of realizations in it.

    Raises:
        InputError: before any work, if the arguments do not fit together.
    """
    check_channels(channels)
    asked = {"certify": certify, "warm_start": warm_start is not None, "history": history}
    method = checked_method(method, problem, channels.sizes, filter(asked.get, asked))
    target = channels.device if device is None else resolve_device(device)
    if chunk_size is None:
        chunk_size = default_chunk_size(method, channels.sizes, memory_budget, certify)
    require_integer("chunk_size", chunk_size)
    start = None if warm_start is None else _warm_start(warm_start, channels)
    parts = []
    with torch.no_grad(), torch.autocast(target.type, enabled=False):
        for first in range(0, len(channels), chunk_size):
            rows = slice(first, first + chunk_size)
            chunk = channels[rows].to(target)
            valid = finite_realizations(chunk)
            chunk = zero_invalid(chunk, valid)
            x = None if start is None else start[rows].to(target)
            batch = prepare(chunk, problem, x, history)
            design = method._design(batch)
            fields = _score(batch, design)
            if certify:
                fields["upper_bound"] = certificate.upper_bound(batch, design.x)
            traces = design.history if history else None
            parts.append(
                Solution(
                    **_hand_over(fields, valid, channels.device),
                    method=method._name,
                    history=traces and _hand_over(traces, valid, channels.device),
                )
            )
            if progress is not None:
                progress(len(chunk))
    return concatenate(parts)


def working_memory(method: Method, sizes: Sizes, certify: bool) -> int:
    """The peak bytes per realization of a solve, the certificate included."""
    return max(method._footprint(sizes), certificate.footprint(sizes) if certify else 0)


def default_chunk_size(
    method: Method, sizes: Sizes, memory_budget: float = MEMORY_BUDGET, certify: bool = False
) -> int:
    """How many realizations the method can work on within `memory_budget` bytes."""
    require_positive("memory_budget", memory_budget)
    footprint = working_memory(method, sizes, certify)
    if footprint > memory_budget:
        raise InputError(
            f"One realization needs about {footprint / 2**20:.3g} MiB with {method._name}, more "
            f"than the memory budget of {memory_budget / 2**20:.3g} MiB. Raise the budget."
        )
    return int(memory_budget // footprint)


def _warm_start(given: Any, channels: Channels) -> Tensor:
    """The paper's x from a user's θ. Non-finite entries, as of an invalid realization, become 1."""
    theta = as_complex(given.theta if isinstance(given, Solution) else given, "warm_start").detach()
    shape = (len(channels), channels.sizes.elements)
    if theta.shape not in (shape, shape[1:], (1, shape[1])):
        raise InputError(
            f"warm_start has shape {tuple(theta.shape)}. Pass θ of shape (B, N) = {shape}, or one "
            "row for all realizations."
        )
    theta = torch.where(theta.isfinite(), theta, 1).to(torch.complex128)
    return clip_to_disc(theta.conj_physical()).expand(shape)


def _score(batch: Batch, design: Design) -> dict[str, Tensor]:
    """The fields of a solution, measured on the physical channels."""
    problem, channels = batch.problem, batch.channels
    theta = clip_to_disc(design.x).conj_physical()
    precoders = design.precoders * math.sqrt(problem.power)
    noise = per_user(problem, "noise", channels.sizes.users, channels.device)
    sinrs = sinr(channels.effective(theta), precoders, noise)
    feasible = meets_demands(problem, sinrs)
    if design.feasible is not None:
        feasible &= design.feasible
    status = torch.where(design.converged, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
    return {
        "theta": theta,
        "precoders": precoders,
        "sinr": sinrs,
        "objective": objective(problem, sinrs),
        "status": status.masked_fill(~feasible, int(Status.NO_FEASIBLE_POINT)),
        "iterations": design.iterations,
    }


def _hand_over(fields: dict[str, Tensor], valid: Tensor, device: torch.device) -> dict[str, Tensor]:
    """Mark the invalid realizations, and move the fields to the user's device."""
    marks = {"status": int(Status.INVALID_INPUT), "iterations": 0}
    return {
        name: choose(valid, value, value.new_full((), marks.get(name, math.nan))).to(device)
        for name, value in fields.items()
    }
