"""The loop that iterative solvers share: step limit, stop test, non-finite check, compaction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import choose, first_tensor, take, tree_map

Data = TypeVar("Data")
State = TypeVar("State")

# Steps are counted in 64 bits. No run reaches this limit, so any higher one means the same.
MOST_ITERATIONS = 2**62
# A search has stalled if so many steps gain nothing.
STALLED_STEPS = 256


@dataclass(frozen=True)
class Iteration(Generic[Data, State]):
    """A solver, as functions of constant data and changing state.

    Both are nested (named) tuples whose tensors all have one row per instance. `step` must not
    change its arguments in place or read anything back to the host.

    Attributes:
        step: the next state.
        error: a number per row. The row is done once it is at most `tolerance`; if it is not
            finite, the row stops unconverged at the state of the check before.
        compact_at: finished rows are removed once this share of the rows or less is live. That
            copies the constant data, so it pays sooner where the steps between checks cost more.
        review: optional work on the state at each check, which may read back to the host.
        record: optional traces to keep after each step, each of shape (B,).
        expired: optional test of a time budget, asked at each check.
        loss: optional number per row that the steps lower. A row stops unconverged if
            `STALLED_STEPS` have not lowered it by the tolerance, on its own scale.
    """

    step: Callable[[Data, State], State]
    error: Callable[[Data, State], Tensor]
    tolerance: float
    max_iterations: int
    check_every: int = 4
    compact_at: float = 0.7
    review: Callable[[Data, State], State] | None = None
    record: Callable[[Data, State], dict[str, Tensor]] | None = None
    expired: Callable[[], bool] | None = None
    loss: Callable[[State], Tensor] | None = None


@dataclass(frozen=True)
class Outcome(Generic[State]):
    """Each row's last state, whether it converged, its step count and its (B, T) traces."""

    state: State
    converged: Tensor
    iterations: Tensor
    history: dict[str, Tensor] | None


def iterate(
    solver: Iteration[Data, State], data: Data, state: State, after: Outcome[Any] | None = None
) -> Outcome[State]:
    """Run every row until it converges or meets the limit.

    Rows are checked on a fixed schedule and their result is taken at that check, so it does not
    depend on the other rows. The host is read once per check.

    `after` is the outcome of an earlier stage. Its steps count towards the limit, its traces go on,
    and a row that is already done takes no further step.
    """
    like = first_tensor(state)
    rows = torch.arange(like.shape[0], device=like.device)
    live, spent = torch.ones_like(rows, dtype=torch.bool), torch.zeros_like(rows)
    results, traces, steps = _Results(len(rows)), _Traces(len(rows)), 0
    limit, review, reviewed = min(solver.max_iterations, MOST_ITERATIONS), STALLED_STEPS, None
    stride = min(solver.check_every, limit) if after is None else 0
    if after is not None:
        # Rows share their checks, so one stops when a whole stride would take it past the limit.
        spent = after.iterations + solver.check_every - 1
    while True:
        previous = state
        for _ in range(stride):
            state = solver.step(data, state)
            if solver.record is not None:
                traces.append(solver.record(data, state), rows, live)
        steps += stride
        stride = min(solver.check_every, limit - steps)
        if solver.review is not None:
            state = solver.review(data, state)
        error = solver.error(data, state)
        # Not `isfinite`, which takes four operators.
        finite = error < torch.inf
        met = error <= solver.tolerance
        going = torch.zeros_like(live)
        if solver.expired is None or not solver.expired():
            going = live & (finite ^ met) & (spent < limit - steps)
        if solver.loss is not None and steps >= review:
            loss = solver.loss(state)
            if reviewed is not None:
                going = going & (loss < reviewed - solver.tolerance * (1 + loss.abs()))
            review, reviewed = steps + STALLED_STEPS, loss
        ending, live = live ^ going, going
        ended, broken, remaining = torch.stack([ending, ending > finite, live]).sum(1).tolist()
        if ended or not remaining:
            local = _positions(ending, ended)
            result = take(state, local)
            if broken:
                result = choose(finite[local], result, take(previous, local))
            results.store(rows[local], (result, met[local], torch.full_like(local, steps)))
        if not remaining:
            break
        if remaining <= solver.compact_at * len(rows):
            kept = _positions(live, remaining)
            data, state, rows, live, spent = take((data, state, rows, live, spent), kept)
            reviewed = None if reviewed is None else reviewed[kept]
    final, converged, iterations = results.tree
    if after is None:
        return Outcome(final, converged, iterations, traces.stacked())
    history = continue_traces(
        Traced(after.history, after.iterations), Traced(traces.stacked(), iterations)
    )
    return Outcome(final, converged, after.iterations + iterations, history)


class Traced(NamedTuple):
    """Traces (B, T), and how many steps of them each row took."""

    history: dict[str, Tensor] | None
    iterations: Tensor


def continue_traces(earlier: Traced, later: Traced) -> dict[str, Tensor] | None:
    """Each row's traces of one stage, followed by those of the next."""
    if earlier.history is None or later.history is None:
        return earlier.history or later.history
    lengths, last = (
        earlier.iterations[:, None],
        (earlier.iterations + later.iterations - 1)[:, None],
    )
    joined = {}
    for name, first in earlier.history.items():
        both = torch.cat([first, later.history[name]], 1)
        steps = torch.arange(both.shape[1], device=both.device).minimum(last.clamp(min=0))
        joined[name] = both.gather(1, steps + (steps >= lengths) * (first.shape[1] - lengths))
    return joined


def _positions(mask: Tensor, count: int) -> Tensor:
    """Where `mask` holds. Knowing the count spares the wait for the host that `nonzero` has."""
    return torch.nonzero_static(mask, size=count)[:, 0]


class _Results:
    """A tree of tensors for all rows, filled in as the rows finish."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.tree: Any = None

    def store(self, rows: Tensor, values: Any) -> None:
        if self.tree is None:
            self.tree = tree_map(lambda leaf: leaf.new_empty(self.count, *leaf.shape[1:]), values)
        tree_map(lambda leaf, new: leaf.index_copy_(0, rows, new), self.tree, values)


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
