"""Multi-start L-BFGS, with an augmented Lagrangian for inequality constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Iteration, Outcome
from risbc_torch.numerics.lbfgs import Lbfgs, Probe, State
from risbc_torch.numerics.multistart import MultiStart, Stage
from risbc_torch.numerics.tensors import pick

# The search aims this far inside each constraint, so that it ends on the right side.
MARGIN = 2e-5
# A start may still gain as much as so many steps like its last: against other starts, and against
# a rival's finished search.
REACH, RIVAL_REACH = 20, 6
# More starts than this are halved after a few steps. Then two go on, and then one.
FEW_STARTS, FIRST_STEPS = 4, 4
LATE_STAGES = (Stage(2, 1e-2), Stage(1, 1e-3))
# Starts that must beat a rival are thinned out later: to a half, a quarter and two at these errors.
RIVAL_TOLERANCES = (3e-2, 3e-3, 1e-3)
# Rounds of the augmented Lagrangian, of which the first keep all starts.
_ROUNDS, _OPEN_ROUNDS, _LEAST_ROUND_STEPS = 14, 4, 8


def stages(count: int, rival: bool = False) -> list[Stage]:
    """How `count` starts are thinned out to one."""
    if rival:
        return [
            *map(Stage, ((count + 1) // 2, (count + 3) // 4, 2), RIVAL_TOLERANCES),
            *LATE_STAGES,
        ]
    return [*[Stage((count + 1) // 2, steps=FIRST_STEPS)] * (count > FEW_STARTS), *LATE_STAGES]


class Multipliers(NamedTuple):
    """The augmented Lagrangian's multipliers (B, S, C) and its penalty (B, S, 1)."""

    values: Tensor
    penalty: Tensor

    def terms(self, shortfall: Tensor) -> tuple[Tensor, Tensor]:
        """What constraints `shortfall` ≤ 0 add to the function, (B, S, 1), and its slopes."""
        slopes = (self.values + self.penalty * (shortfall + MARGIN)).clamp(min=0)
        cost = (slopes.square() - self.values.square()).sum(-1, keepdim=True) / (2 * self.penalty)
        return cost, slopes


class Found(NamedTuple):
    """The best start of each row."""

    points: Tensor  # (B, 1, n)
    loss: Tensor  # (B,)
    multipliers: Multipliers | None
    converged: Tensor
    iterations: Tensor
    history: dict[str, Tensor] | None


class _Data(NamedTuple):
    given: Any
    multipliers: Multipliers | None
    rival: Tensor | None = None


@dataclass(frozen=True)
class Minimizer:
    """Minimizes `probe(data, multipliers, points)`, subject to `shortfall(data, points)` ≤ 0.

    `record` gives traces (B,) from the leading start's point, (B, 1, n).
    """

    probe: Callable[[Any, Multipliers | None, Tensor], Probe]
    shortfall: Callable[[Any, Tensor], Tensor] | None
    tolerance: float
    max_iterations: int
    record: Callable[[Any, Tensor], dict[str, Tensor]] | None = None
    check_every: int = 4

    def run(
        self,
        data: Any,
        points: Tensor,
        multipliers: Multipliers | None = None,
        rival: Tensor | None = None,
    ) -> Found:
        """Search from points (B, S, n), and from earlier multipliers if there are constraints.

        Without constraints, a start stops once it cannot get below the loss of a `rival` (B,).
        """
        if self.shortfall is not None:
            return self._constrained(data, points, multipliers)
        whole, plan = _Data(data, None, rival), stages(points.shape[1], rival is not None)
        state = self._optimizer.begin(whole, points)
        outcome = self._starts(self.tolerance).run(whole, state, plan)
        return _found(outcome.state, None, outcome.converged, outcome)

    def _constrained(self, data: Any, points: Tensor, multipliers: Multipliers | None) -> Found:
        assert self.shortfall is not None
        zero = torch.zeros_like(self.shortfall(data, points))
        values, penalty = multipliers or (0, 1)
        multipliers = Multipliers(zero + values, zero[..., :1] + penalty)
        rounds = max(1, min(_ROUNDS, self.max_iterations // _LEAST_ROUND_STEPS))
        previous, outcome = torch.full_like(multipliers.penalty, torch.inf), None
        for index in range(rounds):
            # A constraint's miss shrinks only with the square root of the decrease in the loss.
            starts = self._starts(self.tolerance * 0.1 ** min(index, 6))
            stage = Stage(0, steps=self.max_iterations * (index + 1) // rounds)
            state = self._optimizer.begin(_Data(data, multipliers), points)
            outcome = starts.advance(_Data(data, multipliers), state, stage, outcome)
            state, (values, penalty) = outcome.state, multipliers
            move = torch.maximum(self.shortfall(data, state.point) + MARGIN, -values / penalty)
            miss = move.abs().amax(-1, keepdim=True)
            slow = miss > (0.1 * previous).clamp(min=MARGIN / 4)
            raised = torch.where(slow, 5 * penalty, penalty).clamp(max=1e5)
            multipliers = Multipliers((values + penalty * move).clamp(0, 1e6), raised)
            previous = miss
            if index + 1 == min(_OPEN_ROUNDS, rounds):
                best = state.probe.value.argmin(1)
                state, multipliers, previous = pick((state, multipliers, miss), best)
            points = state.point
        assert outcome is not None
        settled = (state.promise[:, 0, 0] <= self.tolerance) & (previous[:, 0, 0] < 1e-3)
        return _found(state, multipliers, settled, outcome)

    @property
    def _optimizer(self) -> Lbfgs[_Data]:
        return Lbfgs(lambda data, points: self.probe(*data[:2], points))

    def _starts(self, tolerance: float) -> MultiStart[_Data, State]:
        def record(data: _Data, state: State) -> dict[str, Tensor]:
            assert self.record is not None
            return self.record(data.given, pick(state.point, state.probe.value.argmin(1)))

        solver = Iteration[_Data, State](
            self._optimizer.step,
            _error,
            tolerance,
            self.max_iterations,
            self.check_every,
            record=record if self.record else None,
        )
        return MultiStart(solver, _bounds)


def _error(data: _Data, state: State) -> Tensor:
    promise = state.promise[..., 0]
    if data.rival is None:
        return promise
    return promise * (state.probe.value[..., 0] - RIVAL_REACH * promise < data.rival[:, None])


def _bounds(_: _Data, state: State) -> tuple[Tensor, Tensor, Tensor]:
    least = -state.probe.value[..., 0]
    return least, least, least + REACH * state.promise[..., 0]


def _found(state: State, multipliers: Multipliers | None, done: Tensor, last: Outcome) -> Found:
    loss = state.probe.value[:, 0, 0]
    return Found(state.point, loss, multipliers, done, last.iterations, last.history)
