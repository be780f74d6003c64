"""Multi-start L-BFGS, with an augmented Lagrangian for inequality constraints.

The Lagrangian is that of Rockafellar, "The multiplier method of Hestenes and Powell applied to
convex programming" (1973).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Iteration, Outcome
from risbc_torch.numerics.lbfgs import WORST, Lbfgs, Probe, Retraction, State
from risbc_torch.numerics.multistart import MultiStart, Stage
from risbc_torch.numerics.tensors import pick

# The search aims this far inside each constraint, so that it ends on the right side.
MARGIN = 2e-5
# A start may still gain as much as so many steps like its last.
REACH = 20
# More starts than this are halved after a few steps. Then two go on, and then one.
FEW_STARTS, FIRST_STEPS = 4, 4
LATE_STAGES = (Stage(2, 1e-2), Stage(1, 1e-3))
# Rounds of the augmented Lagrangian, of which the first keep all starts.
ROUNDS, OPEN_ROUNDS, LEAST_ROUND_STEPS = 14, 4, 8
# A miss shrinks only with the square root of the decrease in the loss, so each of the first rounds
# tightens the tolerance.
TIGHTENING, TIGHTENED_ROUNDS = 0.1, 6
# The penalty grows unless a round shrinks the miss by this factor, or to well within the margin.
WANTED_SHRINKAGE, HARMLESS_MISS, PENALTY_GROWTH = 0.1, MARGIN / 4, 5
# Constraints that cannot be met would raise these until rounding hides the function.
HIGHEST_PENALTY, HIGHEST_MULTIPLIER = 1e5, 1e6
# A search whose last round has a larger miss has not converged.
SETTLED_MISS = 1e-3


def stages(count: int) -> list[Stage]:
    """How `count` starts are thinned out to one."""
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

    def move(self, shortfall: Tensor) -> Tensor:
        """The change of the multipliers per unit of penalty, (B, S, C); zero at an optimum."""
        return torch.maximum(shortfall + MARGIN, -self.values / self.penalty)

    def softened(self) -> "Multipliers":
        """The same prices with the least penalty, for points that are far apart."""
        return self._replace(penalty=torch.ones_like(self.penalty))


class Found(NamedTuple):
    """The best start of each row."""

    points: Tensor  # (B, 1, n)
    loss: Tensor  # (B,)
    multipliers: Multipliers | None
    converged: Tensor
    iterations: Tensor
    history: dict[str, Tensor] | None


class Rival(NamedTuple):
    """A finished search, which others must beat."""

    loss: Tensor  # (B,)
    reach: Tensor  # (B,): a start ends if so many steps like its last would not get below the loss
    landmark: Tensor | None = None  # a start also ends if it has `arrived` here


class _Data(NamedTuple):
    given: Any
    multipliers: Multipliers | None
    rival: Rival | None = None


@dataclass(frozen=True)
class Minimizer:
    """Minimizes `probe(data, multipliers, points)`, subject to `shortfall(data, points)` ≤ 0.

    `record` gives traces (B,) from the leading start's point, (B, 1, n).
    `arrived(landmark, points)` tells which starts (B, S) are bound for a rival's optimum.
    """

    probe: Callable[[Any, Multipliers | None, Tensor], Probe]
    shortfall: Callable[[Any, Tensor], Tensor] | None
    tolerance: float
    max_iterations: int
    record: Callable[[Any, Tensor], dict[str, Tensor]] | None = None
    arrived: Callable[[Tensor, Tensor], Tensor] | None = None
    retract: Retraction = torch.add
    check_every: ClassVar[int] = 4

    def run(
        self,
        data: Any,
        points: Tensor,
        multipliers: Multipliers | None = None,
        rival: Rival | None = None,
        spent: Tensor | None = None,
    ) -> Found:
        """Search from points (B, S, n), which `spent` steps (B,) have led to.

        With constraints, the search goes on from any `multipliers`, and has neither a `rival` nor
        spent steps. Without, the multipliers stay as they are.
        """
        if self.shortfall is not None:
            return self._constrained(data, points, multipliers)
        after = None if spent is None else Outcome(points, spent < 0, spent, None)
        whole = _Data(data, multipliers, rival)
        state = self._optimizer.begin(whole, points)
        starts = self._starts(self.tolerance, priced=multipliers is not None)
        outcome = starts.run(whole, state, stages(points.shape[1]), after)
        return _found(outcome.state, multipliers, outcome.converged, outcome)

    def lead(self, data: Any, points: Tensor) -> tuple[Found, Tensor]:
        """The search from the start that leads after `FIRST_STEPS`, and the others' points then."""
        whole, starts = _Data(data, None), self._starts(self.tolerance)
        state = self._optimizer.begin(whole, points)
        first = starts.advance(whole, state, Stage(0, steps=FIRST_STEPS), None)
        order = first.state.probe.value[..., 0].argsort(dim=1, stable=True)
        last = starts.advance(whole, pick(first.state, order[:, :1]), Stage(0), first)
        return _found(last.state, None, last.converged, last), pick(first.state.point, order[:, 1:])

    def _constrained(self, data: Any, points: Tensor, multipliers: Multipliers | None) -> Found:
        assert self.shortfall is not None
        zero = torch.zeros_like(self.shortfall(data, points))
        values, penalty = multipliers or (0, 1)
        multipliers = Multipliers(zero + values, zero[..., :1] + penalty)
        rounds = max(1, min(ROUNDS, self.max_iterations // LEAST_ROUND_STEPS))
        previous, outcome = torch.full_like(multipliers.penalty, torch.inf), None
        for index in range(rounds):
            tolerance = self.tolerance * TIGHTENING ** min(index, TIGHTENED_ROUNDS)
            starts = self._starts(tolerance, priced=True)
            stage = Stage(0, steps=self.max_iterations * (index + 1) // rounds)
            state = self._optimizer.begin(_Data(data, multipliers), points)
            outcome = starts.advance(_Data(data, multipliers), state, stage, outcome)
            state, (values, penalty) = outcome.state, multipliers
            move = multipliers.move(self.shortfall(data, state.point))
            miss = move.abs().amax(-1, keepdim=True)
            slow = miss > (WANTED_SHRINKAGE * previous).clamp(min=HARMLESS_MISS)
            raised = torch.where(slow, PENALTY_GROWTH * penalty, penalty).clamp(max=HIGHEST_PENALTY)
            multipliers = Multipliers(
                (values + penalty * move).clamp(0, HIGHEST_MULTIPLIER), raised
            )
            previous = miss
            if index + 1 == min(OPEN_ROUNDS, rounds):
                best = state.probe.value.argmin(1)
                state, multipliers, previous = pick((state, multipliers, miss), best)
            points = state.point
        assert outcome is not None
        settled = (state.promise[:, 0, 0] <= self.tolerance) & (previous[:, 0, 0] < SETTLED_MISS)
        return _found(state, multipliers, settled, outcome)

    @property
    def _optimizer(self) -> Lbfgs[_Data]:
        return Lbfgs(lambda data, points: self.probe(*data[:2], points), self.retract)

    def _starts(self, tolerance: float, priced: bool = False) -> MultiStart[_Data, State]:
        """Where constraints are `priced`, rounding can keep a search from its tolerance."""

        def record(data: _Data, state: State) -> dict[str, Tensor]:
            assert self.record is not None
            return self.record(data.given, pick(state.point, state.probe.value.argmin(1)))

        solver = Iteration[_Data, State](
            self._optimizer.step,
            self._error,
            tolerance,
            self.max_iterations,
            self.check_every,
            record=record if self.record else None,
            loss=_least_loss if priced else None,
        )
        return MultiStart(solver, _bounds)

    def _error(self, data: _Data, state: State) -> Tensor:
        promise, value, rival = state.promise[..., 0], state.probe.value[..., 0], data.rival
        if rival is None:
            return promise
        gap = value - rival.loss[:, None]
        beaten = gap >= rival.reach[:, None] * promise
        if rival.landmark is not None and self.arrived is not None:
            beaten = beaten | ((gap >= 0) & self.arrived(rival.landmark, state.point))
        return promise.masked_fill(beaten, 0)


def _least_loss(state: State) -> Tensor:
    return state.probe.value.amin((1, 2))


def _bounds(_: _Data, state: State) -> tuple[Tensor, Tensor, Tensor]:
    least = -state.probe.value[..., 0]
    return least, least, least + REACH * state.promise[..., 0]


def _found(state: State, multipliers: Multipliers | None, done: Tensor, last: Outcome) -> Found:
    loss = state.probe.value[:, 0, 0]
    return Found(
        state.point, loss, multipliers, done & (loss < WORST), last.iterations, last.history
    )
