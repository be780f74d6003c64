"""The ascent from several starts, and on the relaxation of the model in the low-rank form X Xᴴ.

The low-rank form is that of Burer and Monteiro, "A nonlinear programming algorithm for solving
semidefinite programs via low-rank factorization" (2003).
"""

import torch
from torch import Tensor

from risbc_torch.methods.orthogonal.ascent import Ascent, Data, State
from risbc_torch.numerics.draws import complex_normal
from risbc_torch.numerics.driver import Iteration, Outcome
from risbc_torch.numerics.multistart import MultiStart, Stage
from risbc_torch.numerics.precision import working_dtype
from risbc_torch.numerics.tensors import abs2, pick
from risbc_torch.search.orthogonality.gains import model_value

STAGES = (Stage(2, steps=12), Stage(1))
CHECK_EVERY = 3
# The finest tolerance that single precision can meet.
SINGLE_TOLERANCE = 1e-4
# A start's value is taken to be good to these multiples of its last step and of its violation.
STEP_DOUBT, VIOLATION_DOUBT = 3.0, 2.0


def ascent_dtype(tolerance: float, device: torch.device) -> torch.dtype:
    """The precision in which the ascent can meet `tolerance`."""
    return working_dtype(device) if tolerance >= SINGLE_TOLERANCE else torch.complex128


def ascend(
    ascent: Ascent, data: Data, x: Tensor, tolerance: float, steps: int, history: bool = False
) -> Outcome[State]:
    """Iterate from the starts x (B, S, R, N + 1). The outcome holds each row's best start."""

    def bounds(data: Data, state: State) -> tuple[Tensor, Tensor, Tensor]:
        value = model_value(ascent.objective, data.snr * state.gains)
        doubt = (STEP_DOUBT * state.error() + VIOLATION_DOUBT * state.violation) * value.abs()
        penalty = (VIOLATION_DOUBT * state.violation).clamp(max=1) * (value.abs() + 1e-30)
        return value - doubt, value - penalty, value + doubt

    def record(data: Data, state: State) -> dict[str, Tensor]:
        leader = pick(state, bounds(data, state)[1].argmax(1, keepdim=True))
        value = model_value(ascent.objective, data.snr * leader.gains)
        return {"model_objective": value[:, 0], "violation": leader.violation[:, 0].double()}

    traces = record if history else None
    solver = Iteration(
        ascent.step, lambda _, state: state.error(), tolerance, steps, CHECK_EVERY, record=traces
    )
    end = MultiStart(solver, bounds).run(data, ascent.begin(x), STAGES)
    return Outcome(
        end.state, end.converged & ~end.state.given_up[:, 0], end.iterations, end.history
    )


def widen(columns: Tensor, rank: int, keys: Tensor, noise: float) -> Tensor:
    """A start (B, 1, rank, N + 1) of the relaxation: the columns (B, R, N + 1), plus noise."""
    factor = noise * complex_normal(keys, rank, columns.shape[2]).to(columns.dtype)
    factor[:, : columns.shape[1]] += columns[:, :rank]
    return (factor * abs2(factor).sum(1, keepdim=True).rsqrt())[:, None]
