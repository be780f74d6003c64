"""`solve`: checks, chunks, one method, and the scoring of what it returns."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from risbc_torch.model.channels import (
    Channels,
    Sizes,
    check_channels,
    without_invalid,
)
from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError, require_integer, require_positive
from risbc_torch.model.solution import Solution, Status, concatenate
from risbc_torch.model.units import parse_bytes
from risbc_torch.numerics.tensors import choose, clip_to_disc
from risbc_torch.problems.base import Problem
from risbc_torch.problems.objective import Objective
from risbc_torch.search.batch import Batch, prepare
from risbc_torch.search.method import Design, Method
from risbc_torch.solving import certificate
from risbc_torch.solving.engine import choose_kernel
from risbc_torch.solving.progress import reported
from risbc_torch.solving.registry import checked_method
from risbc_torch.solving.warm_start import WarmStart, keep_better_start, read_warm_start

if TYPE_CHECKING:
    from risbc_torch.kernels.runner import Kernel

MEMORY_BUDGET = 2**30
# So that a bar moves, a batch on the CPU is cut into so many chunks, of at least this size.
_BAR_STEPS, _BAR_CHUNK = 20, 256
_KERNEL_CHUNK = 8192
# Torch takes the logarithm of more numbers on its threads, which then spin for milliseconds on the
# cores that the next kernel needs.
_SERIAL_ELEMENTS = 2048


def solve(
    channels: Channels,
    problem: Problem,
    method: str | Method = "auto",
    *,
    certify: bool = False,
    warm_start: Any = None,
    history: bool = False,
    device: torch.device | str | None = None,
    engine: str = "auto",
    chunk_size: int | None = None,
    memory_budget: float | str | None = None,
    progress: bool | Callable[[int], object] | None = None,
) -> Solution:
    """Design the surface and the precoders for every realization.

    Args:
        channels: B realizations.
        problem: a `SumRate`, `WeightedSinr`, `MinPower`, `MaxMinSinr`, `EnergyEfficiency` or
            `Capacity`.
        method: an options object such as `Admm(max_iterations=300)`, or a name:
            "auto": "orthogonal" for `WeightedSinr`, and "joint" for the other problems.
            "joint": every problem as it stands, with interference, for any K.
            "orthogonal": the paper's model of orthogonal channels, for K ≤ M.
            "admm": the paper's own algorithms for that model, for K = 2.
            "sdr", "fp": semidefinite relaxation, and fractional programming.
            "no-ris", "random-ris", "dft-ris": fixed surfaces with the best precoders.
        certify: also prove an upper bound on the two-user orthogonal model's optimum.
        warm_start: θ of shape (B, N) or (N,), or a `Solution`, to start from. If it is feasible
            in the method's model, the result is no worse than `evaluate` scores it.
        history: keep per-iteration traces.
        device: where to compute, chunk by chunk. Results return to the device of `channels`.
        engine: "torch", "compiled", or "auto" for the faster one that covers the request.
        chunk_size: realizations per chunk; by default as many as fit `memory_budget`.
        memory_budget: working memory, inputs and results aside: bytes, or such as "2GiB".
        progress: True for a bar, or a function that gets the size of each finished chunk.

    Raises:
        InputError: before any work, if the arguments do not fit together.
    """
    check_channels(channels)
    asked = {"certify": certify, "warm_start": warm_start is not None, "history": history}
    asked["cascaded channels"] = channels.cascaded is not None
    method = checked_method(method, problem, channels.sizes, filter(asked.get, asked))
    target = channels.device if device is None else resolve_device(device)
    if isinstance(memory_budget, str):
        memory_budget = parse_bytes(memory_budget, "memory_budget")
    if chunk_size is None:
        budget = default_budget(target) if memory_budget is None else memory_budget
        fitting = default_chunk_size(method, channels.sizes, budget, certify)
    else:
        require_integer("chunk_size", chunk_size)
    start = None if warm_start is None else read_warm_start(warm_start, channels)
    kernel = choose_kernel(engine, method, problem, target, history)
    kernel_alone = kernel if start is None and not certify else None
    if chunk_size is None:
        # A kernel's working memory does not grow with the batch.
        whole = kernel_alone and memory_budget is None and channels.device == target
        chunk_size = max(fitting, _KERNEL_CHUNK) if whole else fitting
        if progress is True and target.type == "cpu":
            chunk_size = min(chunk_size, max(_BAR_CHUNK, math.ceil(len(channels) / _BAR_STEPS)))
    parts = []
    bar = reported(progress, len(channels), method._name)
    with bar as advance, torch.no_grad(), torch.autocast(target.type, enabled=False):
        for first in range(0, len(channels), chunk_size):
            rows = slice(first, first + chunk_size)
            chunk = channels if chunk_size >= len(channels) else channels[rows]
            chunk = chunk if chunk.device == target else chunk.to(target)
            given = None if start is None else start.part(rows, target)
            if kernel_alone is not None:
                (fields, valid), traces = _run_kernel(kernel_alone, method, problem, chunk), None
            else:
                chunk, valid = without_invalid(chunk)
                batch = prepare(chunk, problem, None if given is None else given.x, history)
                design = kernel.design(method, problem, batch) if kernel else method._design(batch)
                fields = _score(method, batch, design, given, certify)
                traces = design.history if history else None
            parts.append(
                Solution(
                    **_hand_over(fields, valid, channels.device),
                    method=method._name,
                    engine="torch" if kernel is None else "compiled",
                    quantity=problem._quantity,
                    history=traces and _hand_over(traces, valid, channels.device),
                )
            )
            advance(len(chunk))
    return concatenate(parts)


def default_budget(device: torch.device) -> int:
    """Bytes of working memory: 1 GiB on the CPU, and half of what is free on a card."""
    if device.type != "cuda":
        return MEMORY_BUDGET
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + cached) // 2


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


def _score(
    method: Method, batch: Batch, design: Design, start: WarmStart | None, certify: bool
) -> dict[str, Tensor]:
    """The fields of a solution, measured on the physical channels."""
    design = replace(design, x=clip_to_disc(design.x))
    if start is not None:
        design = keep_better_start(method, batch, design, start)
    bound = {"upper_bound": certificate.upper_bound(batch, design.x)} if certify else {}
    objective, theta = batch.objective, design.x.conj_physical()
    h = objective.whiten(batch.channels.effective(theta))
    sinrs, value = objective.measure(h, design.precoders)
    return {
        "theta": theta,
        "precoders": design.precoders * math.sqrt(objective.power),
        "sinr": sinrs,
        "objective": value,
        "status": _status(objective, sinrs, design.converged, design.feasible),
        "iterations": design.iterations,
        **bound,
    }


def _run_kernel(
    kernel: "Kernel", method: Method, problem: Problem, channels: Channels
) -> tuple[dict[str, Tensor], Tensor]:
    """The fields of a solution, and which are valid. The kernel also whitens and scores."""
    found = kernel.run(method, problem, channels)
    objective = _objective_on_cpu(problem, channels.sizes)
    size = _SERIAL_ELEMENTS // channels.sizes.users
    parts = zip(found.sinr.split(size), found.spent.split(size), strict=True)
    return {
        "theta": found.theta,
        "precoders": found.precoders,
        "sinr": found.sinr,
        "objective": torch.cat([objective.value(*part) for part in parts]),
        "status": _status(objective, found.sinr, found.converged, found.feasible),
        "iterations": found.iterations,
    }, found.valid


@lru_cache(maxsize=8)
def _objective_on_cpu(problem: Problem, sizes: Sizes) -> Objective:
    """Kept, since building it takes as long as a kernel needs for ten small realizations."""
    return problem._objective(sizes, torch.device("cpu"))


def _status(
    objective: Objective, sinrs: Tensor, converged: Tensor, feasible: Tensor | None
) -> Tensor:
    met = objective.meets_demands(sinrs)
    status = torch.where(converged, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
    missed = ~met if feasible is None else ~(met & feasible)
    return status.masked_fill(missed, int(Status.NO_FEASIBLE_POINT))


def _hand_over(fields: dict[str, Tensor], valid: Tensor, device: torch.device) -> dict[str, Tensor]:
    """Mark the invalid realizations, and move the fields to the user's device."""
    if valid.device.type == "cpu" and valid.all():
        return {name: value.to(device) for name, value in fields.items()}
    marks = {"status": int(Status.INVALID_INPUT), "iterations": 0}
    return {
        name: choose(valid, value, value.new_full((), marks.get(name, math.nan))).to(device)
        for name, value in fields.items()
    }
