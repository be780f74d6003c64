"""One method on one source of channels, streamed chunk by chunk within a memory budget."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from risbc_torch.files.channels import ChannelSource
from risbc_torch.files.limits import MAX_BYTES
from risbc_torch.files.warm_start import WarmStart
from risbc_torch.files.writing import SolutionWriter, piece_length
from risbc_torch.model.channels import Channels
from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError, require_integer, unknown_name
from risbc_torch.model.solution import Solution, Status, concatenate
from risbc_torch.model.units import show_bytes
from risbc_torch.problems.base import Problem
from risbc_torch.problems.registry import PROBLEMS
from risbc_torch.search.method import Method
from risbc_torch.solving.registry import checked_method
from risbc_torch.solving.solve import MEMORY_BUDGET, solve, working_memory
from risbc_torch.studies.draws import Draws

if TYPE_CHECKING:
    from risbc_torch.reference.cross_check import CrossCheck

SAMPLE_REALIZATIONS = 256

# A chunk as it was read, rearranged and conjugated, and the chunk's results.
_INPUT_COPIES = 4


def source_problem(defaults: Mapping[str, Any], arguments: Mapping[str, Any]) -> Problem:
    """The problem of the arguments that are not None, over a source's `defaults`."""
    given = {name: value for name, value in arguments.items() if value is not None}
    merged = {"objective": "sum-rate", **defaults, **given}
    objective = merged.pop("objective")
    if objective not in PROBLEMS:
        raise unknown_name("objective", objective, PROBLEMS)
    missing = [name for name in ("power", "noise") if name not in merged]
    if missing:
        raise InputError(
            f"The file does not give the {' or the '.join(missing)}. Add "
            f"{' and '.join(f'--{name}' for name in missing)}, in units such as 2W or -80dBm."
        )
    for name in merged.keys() - {field.name for field in fields(PROBLEMS[objective])}:
        raise InputError(f"{name} does not apply to {objective}. Leave it out.")
    return PROBLEMS[objective](**merged)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How to run. `cross_check` is a number of realizations; the rest is as in `solve`."""

    certify: bool = False
    history: bool = False
    warm_start: Path | None = None
    device: str = "cpu"
    chunk_size: int | None = None
    memory_budget: float = MEMORY_BUDGET
    max_bytes: float = MAX_BYTES
    cross_check: int | None = None
    out: Path | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is kept of a run once its designs are written.

    Attributes:
        objective, status, upper_bound: (B,).
        sinr_sum: (K,), over the feasible designs.
        iterations: their sum over all realizations.
        seconds: wall-clock time in `solve`, without reading and writing.
    """

    objective: np.ndarray
    status: np.ndarray
    upper_bound: np.ndarray | None
    sinr_sum: np.ndarray
    iterations: int
    seconds: float


class SingleRun(ExitStack):
    """A run whose every argument, the output included, is checked when it is made."""

    def __init__(
        self, source: ChannelSource | Draws, problem: Problem, method: Method, options: RunOptions
    ) -> None:
        super().__init__()
        self.source, self.problem, self.options = source, problem, options
        requests = [name for name in ("certify", "history", "warm_start") if getattr(options, name)]
        self.method = checked_method(method, problem, source.sizes, requests)
        self.device = resolve_device(options.device)
        if options.history and options.out is None:
            raise InputError("The history goes to the output file. Add --out, or drop --history.")
        if options.cross_check is not None:
            from risbc_torch.reference.cross_check import check_applicable

            require_integer("cross_check", options.cross_check)
            check_applicable(problem, source.sizes)
        self.chunk_size = self._chunk_size()
        self._head: list[Solution] = []
        self._start = self._writer = None
        inputs = [*source.paths, *filter(None, [options.warm_start])]
        if options.out is not None:
            writer = SolutionWriter(options.out, len(source), source.sizes, inputs)
            self._writer = self.enter_context(writer)
        if options.warm_start is not None:
            shape = (len(source), source.sizes.elements)
            self._start = self.enter_context(
                WarmStart(options.warm_start, *shape, options.max_bytes)
            )

    def sample(self) -> Channels:
        """The first few realizations."""
        count = min(SAMPLE_REALIZATIONS, self.chunk_size, piece_length(self.source.sizes))
        return self.source.read(0, count)

    def execute(self, advance: Callable[[int], object]) -> Outcome:
        """Solve every chunk, and write the output."""
        count, options = len(self.source), self.options
        objective, status = np.empty(count), np.empty(count, np.int8)
        bound = np.empty(count) if options.certify else None
        sinr_sum, iterations, seconds = np.zeros(self.source.sizes.users), 0, 0.0
        for first in range(0, count, self.chunk_size):
            rows = slice(first, first + self.chunk_size)
            solution, elapsed = self._solve(rows.start, rows.stop)
            objective[rows], status[rows] = solution.objective.numpy(), solution.status.numpy()
            if bound is not None and solution.upper_bound is not None:
                bound[rows] = solution.upper_bound.numpy()
            sinr_sum += solution.sinr.numpy()[has_feasible_design(status[rows])].sum(0)
            iterations, seconds = iterations + int(solution.iterations.sum()), seconds + elapsed
            if first < (options.cross_check or 0):
                self._head.append(_first(solution, (options.cross_check or 0) - first))
            if self._writer is not None:
                self._writer.add(solution, self.source.realizations[rows])
            advance(len(solution))
        if self._writer is not None:
            self._writer.complete(
                self.problem, self.method, self.source.convention, self.source.users
            )
        return Outcome(objective, status, bound, sinr_sum, iterations, seconds)

    def cross_check(self) -> "CrossCheck | None":
        """CVXPY's bounds for the first realizations of a finished run; None if not asked for."""
        if not self._head:
            return None
        from risbc_torch.reference.cross_check import cross_check

        head = concatenate(self._head)
        return cross_check(self.source.read(0, len(head)), self.problem, head, len(head))

    def _solve(self, first: int, stop: int) -> tuple[Solution, float]:
        channels = self.source.read(first, stop)
        start = None if self._start is None else self._start.read(first, stop)
        started = time.perf_counter()
        solution = solve(
            channels,
            self.problem,
            self.method,
            certify=self.options.certify,
            warm_start=start,
            history=self.options.history,
            device=self.device,
            chunk_size=self.chunk_size,
        )
        return solution, time.perf_counter() - started

    def _chunk_size(self) -> int:
        if self.options.chunk_size is not None:
            require_integer("chunk_size", self.options.chunk_size)
            return self.options.chunk_size
        read, budget = self.source.bytes_for(1), self.options.memory_budget
        working = working_memory(self.method, self.source.sizes, self.options.certify)
        each = working + _INPUT_COPIES * read
        if each > budget:
            raise InputError(
                f"One realization needs about {show_bytes(each)} with {self.method._name}, more "
                f"than the memory budget of {show_bytes(budget)}. Raise --memory."
            )
        return max(1, int(min(budget // each, self.options.max_bytes // read)))


def has_feasible_design(status: np.ndarray) -> np.ndarray:
    """Which realizations ended with a design that meets every condition."""
    return np.isin(status, (Status.CONVERGED, Status.ITERATION_LIMIT))


def _first(solution: Solution, count: int) -> Solution:
    items = vars(solution).items()
    kept: dict[str, Any] = {
        name: value[:count].clone() for name, value in items if isinstance(value, torch.Tensor)
    }
    return replace(solution, history=None, **kept)
