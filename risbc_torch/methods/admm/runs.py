"""The runs of the scale-free schedule: one from each start, of which a clear loser stops early."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.methods.admm.iteration import (
    Data,
    Settings,
    State,
    conclude,
    measured,
    parts,
    subproblem,
)
from risbc_torch.methods.admm.penalties import (
    MOST_GROWTH,
    first_state,
    make_model,
    review,
    stop_error,
    tune,
)
from risbc_torch.methods.admm.starts import first_points
from risbc_torch.methods.admm.updates import Observer, project, traces
from risbc_torch.methods.admm.x_step import exact_form, exact_step, fast_step
from risbc_torch.model.channel_map import ChannelMap, divide_out
from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.qcqp_fast import as_reals
from risbc_torch.numerics.tensors import inner, norm2, take
from risbc_torch.problems.weighted_sum import WeightedSum
from risbc_torch.search.batch import Batch

# A check costs as many operators as two or three steps, and waits for the host.
CHECK_EVERY = 6
# A run's value is trusted to within this share, plus a multiple of its residual.
UNCERTAINTY = 0.002
UNCERTAINTY_PER_RESIDUAL = 20.0
# The squared cosine between two runs' points above which they count as one.
SAME_BASIN = 0.88


class Runs(NamedTuple):
    """The ends of S runs for each realization, as B·S rows with a realization's runs together.

    A run is `dropped` if its rival beat it, and `given_up` if its ρ grew past all bounds.
    """

    x: Tensor
    converged: Tensor
    iterations: Tensor
    dropped: Tensor
    given_up: Tensor
    history: dict[str, Tensor] | None


def begin(
    batch: Batch, links: ChannelMap, starts: Tensor, settings: Settings
) -> tuple[Data, State]:
    """The runs from starts of shape (B, S, N + 1)."""
    count, each, _ = starts.shape
    weights = batch.objective.weights * batch.snr if batch.objective.linear else None
    model = make_model(links, batch.snr, weights)
    # Penalties set for both users at their best suit either start, so they are set only once.
    gains = norm2(links.effective(starts)).amax(1)
    penalties = tune(model, gains, torch.ones_like(gains[:, 0]), settings)
    data = take((model, penalties), torch.arange(count * each, device=starts.device) // each)
    return data, first_state(data, starts.flatten(0, 1), settings.memory)


def advance(data: Data, state: State, settings: Settings, observe: Observer | None) -> State:
    """One iteration."""
    step = subproblem(data, state.point)
    if settings.exact:
        found = exact_step(data, step, state.guess)
    else:
        found = fast_step(data, step, settings.rounds)
    if observe is not None:
        posed = exact_form(data, step)
        observe(posed, posed.centre + found.move * data[0].metric.sqrt())
    return conclude(data, state, step, found)


# With few antennas, autograd's bookkeeping of views is a large part of each operator's cost.
@torch.inference_mode()
def run(
    batch: Batch, links: ChannelMap, aligned: Tensor, settings: Settings, observe: Observer | None
) -> Runs:
    """Iterate from the user's warm start, or else from the start aligned with each user."""
    starts = first_points(batch, links, aligned)
    pruning = _Pruning(starts, settings)
    solver = Iteration[tuple[Data, Tensor], State](
        step=lambda data, state: advance(data[0], state, settings, observe),
        error=lambda data, state: stop_error(data[0], state),
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        check_every=CHECK_EVERY,
        compact_at=0.85,
        review=pruning.review,
        record=partial(_record, batch.weighted_sum) if batch.history else None,
    )
    data, state = begin(batch, links, starts, settings)
    outcome = iterate(solver, (data, torch.arange(len(state.y), device=starts.device)), state)
    x = divide_out(outcome.state.y.to(torch.complex128))
    dropped = pruning.dropped
    given_up = ~(pruning.running | dropped | outcome.converged)
    return Runs(x, outcome.converged, outcome.iterations, dropped, given_up, outcome.history)


class _Pruning:
    """What each run has surely reached. It outlives a run, which the driver's state does not."""

    def __init__(self, starts: Tensor, settings: Settings) -> None:
        self.settings = settings
        self.each, self.checks = starts.shape[1], 0
        self.directions = _directions(starts.flatten(0, 1))
        self.floors = torch.zeros_like(self.directions[:, 0], dtype=torch.float64)
        self.running = torch.ones_like(self.floors, dtype=torch.bool)
        self.dropped = torch.zeros_like(self.running)

    def review(self, numbered: tuple[Data, Tensor], state: State) -> State:
        """Stop each run that its rival has surely beaten, and update the others' penalties."""
        (data, rows), state = numbered, measured(state)
        running, error = self.running[rows], stop_error(data, state)
        value = -state.merit / data[1].unit[:, 0]
        uncertainty = value.abs() * (UNCERTAINTY + UNCERTAINTY_PER_RESIDUAL * error)
        floor = (value - uncertainty).nan_to_num(0, 0, 0)
        self.floors[rows] = torch.where(running, floor, self.floors[rows])
        # Two runs that have met share their end, so the one that is sure of less can stop.
        self.directions[rows] = direction = _directions(state.y)
        rivals = rows ^ (self.each - 1)
        met = inner(self.directions[rivals], direction).abs() > SAME_BASIN**0.5
        most = torch.where(met, floor, value + uncertainty).clamp(min=0)
        lost = running & (most < self.floors[rivals])
        self.dropped[rows] |= lost
        # A dropped run must not beat its rival later, or none would be left.
        self.floors.masked_fill_(self.dropped, 0)
        running = running & ~(lost | (error <= self.settings.tolerance))
        self.checks += 1
        state = review(data, state, running, self.settings, self.checks)
        self.running[rows] = running & (data[1].growth <= MOST_GROWTH)
        return state._replace(residual=state.residual.masked_fill(lost, math.inf))


def _directions(y: Tensor) -> Tensor:
    return y / torch.linalg.vector_norm(as_reals(y), dim=-1, keepdim=True)


def _record(
    objective: WeightedSum, numbered: tuple[Data, Tensor], state: State
) -> dict[str, Tensor]:
    model, penalties = numbered[0]
    whitened = model.snr.sqrt()[..., None] * model.links.effective(state.y)
    change = project(parts(model, state.point)[0]) - state.y
    dual = (norm2(change) / change.shape[1]).sqrt()
    return traces(whitened, objective, measured(state).residual, dual, penalties.growth)
