"""Several starts of one iteration, of which the beaten ones are dropped stage by stage."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Data, Iteration, Outcome, State, iterate
from risbc_torch.numerics.tensors import first_tensor, pick


def beaten(least: Tensor, most: Tensor) -> Tensor:
    """Which starts (B, S) can at `most` reach less than another is sure of at `least`."""
    return most < least.amax(-1, keepdim=True)


class Stage(NamedTuple):
    """Step until the error is below `tolerance` or after `steps`, then keep the `survivors`."""

    survivors: int
    tolerance: float = 0.0
    steps: int | None = None


@dataclass(frozen=True)
class MultiStart(Generic[Data, State]):
    """An iteration whose state and error have the leading axes (B, S), for S starts.

    `bounds` gives the least and the most that each start will reach, of a value to maximize, and
    between the two a score that ranks the starts.
    """

    solver: Iteration[Data, State]
    bounds: Callable[[Data, State], tuple[Tensor, Tensor, Tensor]]

    def run(
        self, data: Data, state: State, stages: Iterable[Stage], after: Outcome | None = None
    ) -> Outcome[State]:
        """Go through the stages, of which the last keeps one start, and let that one converge."""
        outcome = after
        for stage in stages:
            if first_tensor(state).shape[1] > stage.survivors:
                outcome = self.advance(data, state, stage, outcome)
                score = self.bounds(data, outcome.state)[1].nan_to_num(-torch.inf)
                state = pick(outcome.state, score.topk(stage.survivors).indices)
        return self.advance(data, state, Stage(0), outcome)

    def advance(
        self, data: Data, state: State, stage: Stage, after: Outcome[State] | None
    ) -> Outcome[State]:
        """Step until the unbeaten starts have converged, or are no more than may survive."""

        def error(data: Data, state: State) -> Tensor:
            errors = self.solver.error(data, state)
            if errors.shape[1] == 1:
                return errors[:, 0]
            least, _, most = self.bounds(data, state)
            unbeaten = ~beaten(least, most)
            return errors.masked_fill(~unbeaten, 0).amax(1) * (unbeaten.sum(1) > stage.survivors)

        limit = min(stage.steps or self.solver.max_iterations, self.solver.max_iterations)
        tolerance = max(stage.tolerance, self.solver.tolerance)
        solver = replace(self.solver, error=error, tolerance=tolerance, max_iterations=limit)
        return iterate(solver, data, state, after)
