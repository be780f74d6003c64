"""Several starts of the ascent, of which the losers are dropped early."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Iteration, Outcome, iterate
from risbc_torch.numerics.tensors import pick
from risbc_torch.search.orthogonal.ascent import Ascent, State
from risbc_torch.search.orthogonal.surface import Surface

_FIRST_HEAT = 12
_FINALISTS = 2
# A start's value is taken to be good to these multiples of its last step and of its violation.
_STEP_DOUBT, _VIOLATION_DOUBT = 3.0, 2.0


@dataclass(frozen=True)
class Race:
    """All starts run a first heat, the best two go on until one is beaten, then the winner."""

    ascent: Ascent
    tolerance: float
    max_iterations: int
    history: bool = False

    def run(self, surface: Surface, x: Tensor) -> Outcome[State]:
        """Iterate from the starts x (B, S, R, N + 1). The outcome holds each row's best start."""
        state, outcome = self.ascent.begin(x), None
        heats = [
            (_FINALISTS, min(_FIRST_HEAT, self.max_iterations)),
            (1, self.max_iterations),
            (0, self.max_iterations),
        ]
        for survivors, steps in heats:
            if state.x.shape[1] > survivors:
                solver = Iteration(
                    self.ascent.step,
                    self._error,
                    self.tolerance,
                    steps,
                    check_every=3,
                    record=self._record if self.history else None,
                )
                outcome = iterate(solver, surface, state, outcome)
                state = outcome.state
                if survivors:
                    state = pick(state, self._leaders(surface, state, survivors))
        assert outcome is not None
        return Outcome(
            state, outcome.converged & ~state.given_up[:, 0], outcome.iterations, outcome.history
        )

    def _values(self, surface: Surface, state: State) -> Tensor:
        return self.ascent.goal.value(surface.snr, state.gains)

    def _leaders(self, surface: Surface, state: State, count: int) -> Tensor:
        value = self._values(surface, state)
        doubt = (_VIOLATION_DOUBT * state.violation).clamp(max=1) * (value.abs() + 1e-30)
        return (value - doubt).nan_to_num(-torch.inf).topk(count).indices

    def _error(self, surface: Surface, state: State) -> Tensor:
        """The largest error among the starts that may still win; 0 once only one is left."""
        errors = state.error()
        if errors.shape[1] == 1:
            return errors[:, 0]
        value = self._values(surface, state)
        doubt = (_STEP_DOUBT * errors + _VIOLATION_DOUBT * state.violation) * value.abs()
        beaten = value + doubt < (value - doubt).amax(1, keepdim=True)
        return errors.masked_fill(beaten, 0).amax(1) * ((~beaten).sum(1) > 1)

    def _record(self, surface: Surface, state: State) -> dict[str, Tensor]:
        leader = pick(state, self._leaders(surface, state, 1))
        return {
            "model_objective": self._values(surface, leader)[:, 0],
            "violation": leader.violation[:, 0].double(),
        }
