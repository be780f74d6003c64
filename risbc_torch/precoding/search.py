"""A multi-start L-BFGS search that drops losing starts early and prices `min_sinr`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.sinr import objective
from risbc_torch.numerics.driver import Outcome
from risbc_torch.numerics.lbfgs import Lbfgs, Probe, State
from risbc_torch.numerics.tensors import pick
from risbc_torch.precoding.loss import DEMAND_MARGIN, Loss, Prices

# A large field is halved after a sprint of so many steps.
_SMALL_FIELD, _SPRINT = 4, 4
# The heats of the race: once a step promises less than this, only so many starts go on.
_HEATS = ((1e-2, 2), (2e-5, 1))
# With demands: rounds of the augmented Lagrangian, of which the first keep all starts.
_ROUNDS = 14
_OPEN_ROUNDS = 4
_LEAST_ROUND_STEPS = 8

# The caller's data, with the current prices.
Priced = tuple[Any, Prices | None]


class Found(NamedTuple):
    """The winning start of each row."""

    points: Tensor  # (B, 1, n)
    loss: Tensor  # (B,)
    prices: Prices | None
    converged: Tensor
    iterations: Tensor
    history: dict[str, Tensor] | None


@dataclass(frozen=True)
class Search:
    """Minimizes `probe(data, prices, points)`, whose users have `sinrs(data, points)`."""

    loss: Loss
    probe: Callable[[Any, Prices | None, Tensor], Probe]
    sinrs: Callable[[Any, Tensor], Tensor]
    tolerance: float
    max_iterations: int
    history: bool = False

    def run(self, data: Any, points: Tensor, prices: Prices | None = None) -> Found:
        """Search from points (B, S, n), and from earlier `prices` if there are demands."""
        if self.loss.has_demands:
            return self._meet_demands(data, points, prices)
        state, outcome = self._optimizer.begin((data, None), points), None
        if points.shape[1] > _SMALL_FIELD:
            sprint = replace(self, max_iterations=min(_SPRINT, self.max_iterations))
            outcome = sprint._advance((data, None), state, self.tolerance, None)
            values = outcome.state.probe.value[..., 0].clone()
            # After one start per user comes the one that serves them all. It sets out slowly.
            values[:, len(self.loss.weights) :][:, :1] = -torch.inf
            state = pick(outcome.state, values.topk((points.shape[1] + 1) // 2, largest=False)[1])
        for promise, survivors in _HEATS:
            if state.point.shape[1] > survivors:
                outcome = self._advance((data, None), state, max(promise, self.tolerance), outcome)
                state = pick(outcome.state, _leaders(outcome.state, survivors))
        outcome = self._advance((data, None), state, self.tolerance, outcome)
        return _found(outcome.state, None, outcome.converged, outcome)

    def _meet_demands(self, data: Any, points: Tensor, prices: Prices | None) -> Found:
        if prices is None:
            zero = self.loss.demands.new_zeros(*points.shape[:2], len(self.loss.demands))
            prices = Prices(zero, zero[..., :1] + 1)
        rounds = max(1, min(_ROUNDS, self.max_iterations // _LEAST_ROUND_STEPS))
        previous, outcome = torch.full_like(prices.penalty, torch.inf), None
        for index in range(rounds):
            # The miss of a demand shrinks only with the square root of the decrease in the loss.
            tolerance = self.tolerance * 0.1 ** min(index, 6)
            share = replace(self, max_iterations=self.max_iterations * (index + 1) // rounds)
            state = self._optimizer.begin((data, prices), points)
            outcome = share._advance((data, prices), state, tolerance, outcome)
            state = outcome.state
            shortfall = self.loss.shortfall(self.sinrs(data, state.point))
            move = torch.maximum(shortfall, -prices.multipliers / prices.penalty)
            miss = move.abs().amax(-1, keepdim=True)
            slow = miss > (0.1 * previous).clamp(min=DEMAND_MARGIN / 4)
            prices = Prices(
                (prices.multipliers + prices.penalty * move).clamp(0, 1e6),
                torch.where(slow, 5 * prices.penalty, prices.penalty).clamp(max=1e5),
            )
            previous = miss
            if index + 1 == min(_OPEN_ROUNDS, rounds):
                state, prices, previous = pick((state, prices, miss), _leaders(state, 1))
            points = state.point
        assert outcome is not None
        settled = (state.outlook[:, 0, 0] <= self.tolerance) & (previous[:, 0, 0] < 1e-3)
        return _found(state, prices, settled, outcome)

    @property
    def _optimizer(self) -> Lbfgs[Priced]:
        return Lbfgs(lambda priced, points: self.probe(*priced, points))

    def _advance(
        self, priced: Priced, state: State, tolerance: float, after: Outcome[State] | None
    ) -> Outcome[State]:
        record = self._record if self.history else None
        return self._optimizer.run(priced, state, tolerance, self.max_iterations, record, after)

    def _record(self, priced: Priced, state: State) -> dict[str, Tensor]:
        sinrs = self.sinrs(priced[0], pick(state.point, _leaders(state, 1)))[:, 0]
        return {"objective": objective(self.loss.problem, sinrs)}


def _leaders(state: State, count: int) -> Tensor:
    return state.probe.value[..., 0].topk(count, largest=False).indices


def _found(state: State, prices: Prices | None, converged: Tensor, last: Outcome[State]) -> Found:
    loss = state.probe.value[:, 0, 0]
    return Found(state.point, loss, prices, converged, last.iterations, last.history)
