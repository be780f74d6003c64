"""Whether a node's GPU or its CPUs solve a request faster, each with the default engine."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from risbc_torch.model.channels import Channels
from risbc_torch.problems.base import Problem
from risbc_torch.search.method import Method
from risbc_torch.solving.memory import Workload, default_budget
from risbc_torch.solving.node_check import default_engine
from risbc_torch.solving.solve import solve

REALIZATIONS = 1000
# The CPU works through a larger batch in chunks of at most this size, so its rate stays the same.
_MOST_ON_CPU = 8192
# Bytes of channels in a full chunk. They wait on the host, where a job may have little memory.
_MOST_ON_HOST = 2**30
_CPU = torch.device("cpu")


class Timing(NamedTuple):
    """Realizations per second for one size of batch. `gpu` is None if there is only the CPU."""

    batch: int
    engine: str  # of the CPU
    cpu: float
    gpu: float | None


def timings(
    draw: Callable[[int], Channels],
    problem: Problem,
    method: Method,
    device: torch.device,
    memory_budget: float | None = None,
) -> list[Timing]:
    """The rates at the usual batch and, on a GPU, at a full chunk; the smaller batch comes first.

    `draw` gives so many different realizations. Repeats would flatter a GPU, which waits for the
    slowest realization of a chunk.
    """
    batches, on_gpu = {REALIZATIONS}, device.type != "cpu"
    if on_gpu:
        memory_budget = default_budget(device) if memory_budget is None else memory_budget
        n, m, k = sizes = draw(1).sizes
        on_host = _MOST_ON_HOST // (torch.cdouble.itemsize * (n * m + k * (n + m)))
        batches.add(min(Workload(method, problem, sizes).chunk_size(memory_budget), on_host))
    rows = []
    for batch in sorted(batches):
        channels = draw(batch)
        cpu_budget = None if on_gpu else memory_budget
        cpu, engine = _rate(channels[:_MOST_ON_CPU], problem, method, _CPU, cpu_budget)
        gpu = _rate(channels, problem, method, device, memory_budget)[0] if on_gpu else None
        rows.append(Timing(batch, engine, cpu, gpu))
    return rows


def advice(rows: list[Timing], device: torch.device) -> str:
    """Which device to use. Between two batches, each one's time is taken to grow linearly."""
    # The seconds that the GPU saves on each batch.
    saved = [row.batch * (1 / row.cpu - 1 / row.gpu) for row in rows if row.gpu is not None]
    small, large = (str(device) if seconds > 0 else "cpu" for seconds in (saved[0], saved[-1]))
    if small == large:
        return f"use {small}"
    even = rows[0].batch + (rows[-1].batch - rows[0].batch) * saved[0] / (saved[0] - saved[-1])
    two_digits = int(round(even, 1 - math.floor(math.log10(even))))
    return f"use {large} from about {two_digits:,} realizations at a time, and {small} for fewer"


def _rate(
    channels: Channels, problem: Problem, method: Method, device: torch.device, budget: float | None
) -> tuple[float, str]:
    """Realizations per second, with the transfers to and from the host, and the engine."""
    engine, seconds = default_engine(device), []
    # The first run also compiles, loads libraries and reserves memory.
    for _ in range(2):
        started = _clock(device)
        solution = solve(
            channels, problem, method, device=device, engine=engine, memory_budget=budget
        )
        seconds.append(_clock(device) - started)
    return len(channels) / min(seconds), solution.engine


def _clock(device: torch.device) -> float:
    """The time once the device has finished all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
