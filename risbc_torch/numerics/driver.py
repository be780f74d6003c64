"""The loop that iterative solvers share: step limit, stop test, non-finite check, compaction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import choose, put, take

Data = TypeVar("Data")
State = TypeVar("State")

# Compaction copies the constant data, so it waits until this share of the rows or less is live.
_COMPACT_AT = 0.7


@dataclass(frozen=True)
class Iteration(Generic[Data, State]):
    """A solver, as functions of constant data and changing state.

    Both are nested (named) tuples whose tensors all have one row per instance. `step` must not
    change its arguments in place or read anything back to the host.

    Attributes:
        step: the next state.
        error: a number per row. The row is done once it is at most `tolerance`; if it is not
            finite, the row stops unconverged at the state of the check before.
        review: optional work on the state at each check, which may read back to the host.
        record: optional traces to keep after each step, each of shape (B,).
        expired: optional test of a time budget, asked at each check.
    """

    step: Callable[[Data, State], State]
    error: Callable[[Data, State], Tensor]
    tolerance: float
    max_iterations: int
    check_every: int = 4
    review: Callable[[Data, State], State] | None = None
    record: Callable[[Data, State], dict[str, Tensor]] | None = None
    expired: Callable[[], bool] | None = None


@dataclass(frozen=True)
class Outcome(Generic[State]):
    """Each row's last state, whether it converged, its step count and its (B, T) traces."""

    state: State
    converged: Tensor
    iterations: Tensor
    history: dict[str, Tensor] | None


def _first_tensor(tree: Any) -> Tensor:
    return tree if isinstance(tree, Tensor) else _first_tensor(tree[0])


def iterate(solver: Iteration[Data, State], data: Data, state: State) -> Outcome[State]:
    """Run every row until it converges or meets the limit.

    Rows are checked on a fixed schedule and their result is taken at that check, so it does not
    depend on the other rows. The host is read once per check.
    """
    like = _first_tensor(state)
    rows = torch.arange(like.shape[0], device=like.device)
    live = torch.ones_like(rows, dtype=torch.bool)
    converged, iterations = ~live, torch.zeros_like(rows)
    final, traces, steps = state, _Traces(like.shape[0]), 0
    while steps < solver.max_iterations and rows.shape[0]:
        previous = state
        stride = min(solver.check_every, solver.max_iterations - steps)
        for _ in range(stride):
            state = solver.step(data, state)
            if solver.record is not None:
                traces.append(solver.record(data, state), rows, live)
        steps += stride
        if solver.review is not None:
            state = solver.review(data, state)
        error = solver.error(data, state)
        finite, met = error.isfinite(), error <= solver.tolerance
        last = steps == solver.max_iterations or (solver.expired is not None and solver.expired())
        ending = live if last else live & (met | ~finite)
        live = live & ~ending
        ended, broken, remaining = torch.stack([ending, ending & ~finite, live]).sum(1).tolist()
        if ended:
            local = _positions(ending, ended)
            result = take(state, local)
            if broken:
                result = choose(finite[local], result, take(previous, local))
            final = put(final, rows[local], result)
            converged = put(converged, rows[local], (met & finite)[local])
            iterations = iterations.index_fill(0, rows[local], steps)
        if remaining <= _COMPACT_AT * rows.shape[0]:
            data, state, rows, live = take((data, state, rows, live), _positions(live, remaining))
    return Outcome(final, converged, iterations, traces.stacked())


def continue_traces(
    earlier: dict[str, Tensor] | None, lengths: Tensor, later: dict[str, Tensor] | None
) -> dict[str, Tensor] | None:
    """Each row's first `lengths` (B,) entries of `earlier`, followed by its entries of `later`."""
    if earlier is None or later is None:
        return earlier or later
    joined = {}
    for name, first in earlier.items():
        both = torch.cat([first, later[name]], 1)
        steps = torch.arange(both.shape[1], device=both.device)
        skip = (steps >= lengths[:, None]) * (first.shape[1] - lengths[:, None])
        joined[name] = both.gather(1, (steps + skip).clamp(max=both.shape[1] - 1))
    return joined


def _positions(mask: Tensor, count: int) -> Tensor:
    """Where `mask` holds. Knowing the count spares the wait for the host that `nonzero` has."""
    return torch.nonzero_static(mask, size=count)[:, 0]


class _Traces:
    """Per-step records for all rows; a finished row repeats its last value."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.columns: dict[str, list[Tensor]] = {}

    def append(self, values: dict[str, Tensor], rows: Tensor, live: Tensor) -> None:
        for name, value in values.items():
            columns = self.columns.setdefault(name, [])
            last = columns[-1] if columns else value.new_zeros(self.count)
            fresh = live & value.isfinite()
            columns.append(last.index_copy(0, rows, torch.where(fresh, value, last[rows])))

    def stacked(self) -> dict[str, Tensor] | None:
        return {name: torch.stack(columns, 1) for name, columns in self.columns.items()} or None
