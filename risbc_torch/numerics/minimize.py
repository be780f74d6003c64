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
# A start may still gain as much as so many steps like its last.
REACH = 20
# More starts than this are halved after a few steps. Then two go on, and then one.
FEW_STARTS, FIRST_STEPS = 4, 4
LATE_STAGES = (Stage(2, 1e-2), Stage(1, 2e-5))
# Rounds of the augmented Lagrangian, of which the first keep all starts.
_ROUNDS, _OPEN_ROUNDS, _LEAST_ROUND_STEPS = 14, 4, 8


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

    def run(self, data: Any, points: Tensor, multipliers: Multipliers | None = None) -> Found:
        """Search from points (B, S, n), and from earlier multipliers if there are constraints."""
        if self.shortfall is not None:
            return self._constrained(data, points, multipliers)
        half = (points.shape[1] + 1) // 2
        stages = [Stage(half, steps=FIRST_STEPS)] * (points.shape[1] > FEW_STARTS)
        state = self._optimizer.begin((data, None), points)
        outcome = self._starts(self.tolerance).run((data, None), state, [*stages, *LATE_STAGES])
        return _found(outcome.state, None, outcome.converged, outcome)

    def _constrained(self, data: Any, points: Tensor, multipliers: Multipliers | None) -> Found:
        assert self.shortfall is not None
        if multipliers is None:
            zero = torch.zeros_like(self.shortfall(data, points))
            multipliers = Multipliers(zero, zero[..., :1] + 1)
        rounds = max(1, min(_ROUNDS, self.max_iterations // _LEAST_ROUND_STEPS))
        previous, outcome = torch.full_like(multipliers.penalty, torch.inf), None
        for index in range(rounds):
            # A constraint's miss shrinks only with the square root of the decrease in the loss.
            starts = self._starts(self.tolerance * 0.1 ** min(index, 6))
            stage = Stage(0, steps=self.max_iterations * (index + 1) // rounds)
            state = self._optimizer.begin((data, multipliers), points)
            outcome = starts.advance((data, multipliers), state, stage, outcome)
            state, (values, penalty) = outcome.state, multipliers
            move = torch.maximum(self.shortfall(data, state.point) + MARGIN, -values / penalty)
            miss = move.abs().amax(-1, keepdim=True)
            slow = miss > (0.1 * previous).clamp(min=MARGIN / 4)
            raised = torch.where(slow, 5 * penalty, penalty).clamp(max=1e5)
            multipliers, previous = (
                Multipliers((values + penalty * move).clamp(0, 1e6), raised),
                miss,
            )
            if index + 1 == min(_OPEN_ROUNDS, rounds):
                best = state.probe.value.argmin(1)
                state, multipliers, previous = pick((state, multipliers, miss), best)
            points = state.point
        assert outcome is not None
        settled = (state.promise[:, 0, 0] <= self.tolerance) & (previous[:, 0, 0] < 1e-3)
        return _found(state, multipliers, settled, outcome)

    @property
    def _optimizer(self) -> Lbfgs[tuple[Any, Multipliers | None]]:
        return Lbfgs(lambda data, points: self.probe(*data, points))

    def _starts(self, tolerance: float) -> MultiStart[Any, State]:
        def record(data: Any, state: State) -> dict[str, Tensor]:
            assert self.record is not None
            return self.record(data[0], pick(state.point, state.probe.value.argmin(1)))

        solver = Iteration[Any, State](
            self._optimizer.step,
            lambda _, state: state.promise[..., 0],
            tolerance,
            self.max_iterations,
            record=record if self.record else None,
        )
        return MultiStart(solver, _bounds)


def _bounds(_: Any, state: State) -> tuple[Tensor, Tensor, Tensor]:
    least = -state.probe.value[..., 0]
    return least, least, least + REACH * state.promise[..., 0]


def _found(state: State, multipliers: Multipliers | None, done: Tensor, last: Outcome) -> Found:
    loss = state.probe.value[:, 0, 0]
    return Found(state.point, loss, multipliers, done, last.iterations, last.history)
