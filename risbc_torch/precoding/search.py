"""A multi-start L-BFGS search that drops losing starts early and prices `min_sinr`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Traced, continue_traces
from risbc_torch.numerics.lbfgs import Lbfgs, Probe, State
from risbc_torch.numerics.tensors import pick
from risbc_torch.precoding.loss import DEMAND_MARGIN, Loss, Prices

# The heats of the race: so many steps, after which so many starts remain.
_HEATS = ((8, 2), (8, 1))
# With demands: rounds of the augmented Lagrangian, of which the first keep all starts.
_ROUNDS = 14
_OPEN_ROUNDS = 4
_ROUND_STEPS = 40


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
        tally = _Tally(self, data)
        if self.loss.has_demands:
            return self._meet_demands(tally, points, prices)
        state = tally.optimizer.begin((data, None), points)
        left = self.max_iterations
        for steps, survivors in _HEATS:
            if state.point.shape[1] > survivors:
                state = tally.advance(state, None, min(steps, left // 2), self.tolerance)
                state, left = pick(state, _leaders(state, survivors)), left - min(steps, left // 2)
        return tally.found(tally.advance(state, None, left, self.tolerance), None)

    def _meet_demands(self, tally: "_Tally", points: Tensor, prices: Prices | None) -> Found:
        if prices is None:
            zero = self.loss.demands.new_zeros(*points.shape[:2], len(self.loss.demands))
            prices = Prices(zero, zero[..., :1] + 1)
        rounds = min(_ROUNDS, self.max_iterations)
        steps = min(_ROUND_STEPS, self.max_iterations // rounds)
        previous = torch.full_like(prices.penalty, torch.inf)
        for index in range(rounds):
            state = tally.optimizer.begin((tally.data, prices), points)
            # The miss of a demand shrinks only with the square root of the decrease in the loss.
            state = tally.advance(state, prices, steps, self.tolerance * 0.1 ** min(index, 6))
            shortfall = self.loss.shortfall(self.sinrs(tally.data, state.point))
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
        settled = (state.outlook[:, 0, 0] <= self.tolerance) & (previous[:, 0, 0] < 1e-3)
        return tally.found(state, prices)._replace(converged=settled)


def _leaders(state: State, count: int) -> Tensor:
    return state.probe.value[..., 0].topk(count, largest=False).indices


class _Tally:
    """Runs the stages of one search, and adds up their steps and traces."""

    def __init__(self, search: Search, data: Any) -> None:
        self.search, self.data = search, data
        self.optimizer = Lbfgs[tuple[Any, Prices | None]](
            lambda both, points: search.probe(*both, points)
        )
        self.iterations = search.loss.weights.new_zeros(1, dtype=torch.int64)
        self.history: dict[str, Tensor] | None = None

    def advance(self, state: State, prices: Prices | None, steps: int, tolerance: float) -> State:
        record = self._record if self.search.history else None
        outcome = self.optimizer.run((self.data, prices), state, tolerance, steps, record)
        self.converged = outcome.converged
        self.history = continue_traces(
            Traced(self.history, self.iterations), Traced(outcome.history, outcome.iterations)
        )
        self.iterations = self.iterations + outcome.iterations
        return outcome.state

    def _record(self, both: tuple[Any, Prices | None], state: State) -> dict[str, Tensor]:
        loss = self.search.loss
        sinrs = self.search.sinrs(both[0], pick(state.point, _leaders(state, 1)))[:, 0]
        return {"objective": (loss.weights * loss.problem._utility(sinrs)).sum(-1)}

    def found(self, state: State, prices: Prices | None) -> Found:
        return Found(
            state.point,
            state.probe.value[:, 0, 0],
            prices,
            self.converged,
            self.iterations,
            self.history,
        )
