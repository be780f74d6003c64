"""Several starts of the ascent, of which the losers are dropped early."""

import torch
from torch import Tensor

from risbc_torch.methods.orthogonal_model.ascent import FAR_OFF, Ascent, State
from risbc_torch.methods.orthogonal_model.surface import Surface
from risbc_torch.numerics.driver import Iteration, Outcome, continue_traces, iterate
from risbc_torch.numerics.tensors import pick

_FIRST_HEAT = 12
_FINALISTS = 2
# A start is beaten once it trails by more than this many times the size of its last step.
_REACH = 3.0


def race(
    ascent: Ascent,
    surface: Surface,
    x: Tensor,
    tolerance: float,
    max_iterations: int,
    history: bool = False,
) -> Outcome[State]:
    """Iterate from the starts x (B, S, R, N + 1). The outcome holds each row's best start."""

    def values(surface: Surface, state: State) -> Tensor:
        return ascent.goal.value(surface.snr, state.gains)

    def ranking(surface: Surface, state: State, count: int) -> Tensor:
        # Until the constraints are nearly met, a value says little.
        value = values(surface, state)
        doubt = (state.violation - FAR_OFF).clamp(0, 0.25)
        return (
            (value - 4 * doubt * value.abs() - 1e-30 * state.violation)
            .nan_to_num(-torch.inf)
            .topk(count)
            .indices
        )

    def error(surface: Surface, state: State) -> Tensor:
        errors = state.error()
        if errors.shape[1] == 1:
            return errors[:, 0]
        value = values(surface, state)
        lead = value.masked_fill(state.violation > FAR_OFF, -torch.inf).amax(1, keepdim=True)
        return errors.masked_fill(value + _REACH * errors * lead.abs() < lead, 0).amax(1)

    def record(surface: Surface, state: State) -> dict[str, Tensor]:
        leader = pick(state, ranking(surface, state, 1))
        return {
            "model_objective": values(surface, leader)[:, 0],
            "violation": leader.violation[:, 0].double(),
        }

    def heat(state: State, steps: int) -> Outcome[State]:
        solver = Iteration(
            ascent.step, error, tolerance, steps, check_every=3, record=record if history else None
        )
        return iterate(solver, surface, state)

    state, steps = (
        ascent.begin(x),
        min(_FIRST_HEAT, max_iterations // 2) if x.shape[1] > _FINALISTS else 0,
    )
    first = heat(state, steps)
    if steps:
        state = pick(first.state, ranking(surface, first.state, _FINALISTS))
    final = heat(state, max_iterations - steps)
    best = pick(final.state, ranking(surface, final.state, 1))
    return Outcome(
        best,
        final.converged & ~best.given_up[:, 0],
        first.iterations + final.iterations,
        continue_traces(first.history, first.iterations, final.history),
    )
