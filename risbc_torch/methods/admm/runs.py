"""The runs of the scale-free schedule: one from each start, of which a clear loser stops early."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.methods.admm.iteration import Data, State, advance, parts
from risbc_torch.methods.admm.penalties import (
    first_state,
    make_model,
    review,
    stop_error,
    tune,
)
from risbc_torch.methods.admm.updates import project, traces
from risbc_torch.model.channel_map import ChannelMap, divide_out, extend
from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.multistart import beaten
from risbc_torch.numerics.tensors import abs2, choose, norm2, phase, take, tiny
from risbc_torch.problems.weighted_sum import WeightedSum
from risbc_torch.search.batch import Batch
from risbc_torch.search.starts import jitter

_CHECK_EVERY = 6
# A run's value is trusted to within this share, plus a multiple of its residual.
_DOUBT = 0.002
_DOUBT_PER_RESIDUAL = 12.0


class Settings(NamedTuple):
    """The options of `Admm`, with defaults filled in."""

    max_iterations: int
    tolerance: float
    penalty: float
    memory: int
    rounds: int


class Runs(NamedTuple):
    """The ends of S runs for each realization, as B·S rows with a realization's runs together."""

    x: Tensor
    converged: Tensor
    iterations: Tensor
    dropped: Tensor
    history: dict[str, Tensor] | None


def begin(
    batch: Batch, links: ChannelMap, starts: Tensor, settings: Settings
) -> tuple[Data, State]:
    """The runs from starts of shape (B, S, N + 1)."""
    count, each, _ = starts.shape
    weights = batch.objective.weights * batch.snr if batch.objective.linear else None
    model = make_model(links, batch.snr, weights)
    # Penalties set for both users at their best suit either start, so one factorization serves.
    gains = norm2(links.effective(starts)).amax(1)
    penalties = tune(model, gains, torch.ones_like(gains[:, 0]), settings.penalty)
    data = take((model, penalties), torch.arange(count * each, device=starts.device) // each)
    return data, first_state(data, starts.flatten(0, 1), settings.memory)


def run(batch: Batch, links: ChannelMap, aligned: Tensor, settings: Settings) -> Runs:
    """Iterate from the user's warm start, or else from the start aligned with each user."""
    if batch.start is None:
        starts = separated(links, aligned)
    else:
        given = extend(batch.start.to(aligned.dtype))
        starts = choose((given.imag == 0).all(1), jitter(given), given)[:, None]
    pruning = _Pruning(batch.snr.new_zeros(starts.shape[:2]), settings)
    solver = Iteration[tuple[Data, Tensor], State](
        step=lambda data, state: advance(data[0], state, settings.rounds),
        error=lambda data, state: stop_error(data[0], state),
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        check_every=_CHECK_EVERY,
        review=pruning.review,
        record=partial(_record, batch.weighted_sum) if batch.history else None,
    )
    data, state = begin(batch, links, starts, settings)
    outcome = iterate(solver, (data, torch.arange(len(state.y), device=starts.device)), state)
    x = divide_out(outcome.state.y.to(torch.complex128))
    return Runs(x, outcome.converged, outcome.iterations, pruning.dropped, outcome.history)


class _Pruning:
    """What each run has surely reached. It outlives a run, which the driver's state does not."""

    def __init__(self, floors: Tensor, settings: Settings) -> None:
        self.settings = settings
        self.each = floors.shape[1]
        self.floors = floors.flatten()
        self.ended = torch.zeros_like(self.floors, dtype=torch.bool)
        self.dropped = torch.zeros_like(self.ended)

    def review(self, numbered: tuple[Data, Tensor], state: State) -> State:
        """Stop each run that its rival has surely beaten, and update the others' penalties."""
        data, rows = numbered
        ended, error = self.ended[rows], stop_error(data, state)
        value = -state.merit / data[1].unit[:, 0]
        doubt = value.abs() * (_DOUBT + _DOUBT_PER_RESIDUAL * error)
        floor = (value - doubt).nan_to_num(0, 0, 0)
        self.floors[rows] = torch.where(ended, self.floors[rows], floor)
        rivals = self.floors.view(-1, self.each)[rows // self.each]
        lost = ~ended & beaten(rivals, (value + doubt)[:, None].clamp(min=0))[:, 0]
        self.dropped[rows] |= lost
        # A dropped run must not beat its rival later, or none would be left.
        self.floors.masked_fill_(self.dropped, 0)
        running = ~(ended | lost | (error <= self.settings.tolerance))
        state = review(data, state, running, self.settings.penalty)
        self.ended[rows] = ~(running & stop_error(data, state).isfinite())
        return state._replace(residual=state.residual.masked_fill(lost, math.inf))


def _record(
    objective: WeightedSum, numbered: tuple[Data, Tensor], state: State
) -> dict[str, Tensor]:
    model, penalties = numbered[0]
    whitened = model.snr.sqrt()[..., None] * model.links.effective(state.y)
    change = project(parts(model, state.point)[0]) - state.y
    dual = (norm2(change) / change.shape[1]).sqrt()
    return traces(whitened, objective, state.residual, dual, penalties.growth)


def separated(links: ChannelMap, aligned: Tensor) -> Tensor:
    """The aligned starts, turned until the other user is nearly orthogonal to the favoured one.

    From channels that are almost parallel, the first x-steps would shrink both alike and forget
    which user the start favoured. For a fixed beam the condition is linear in x, and reweighted
    least squares finds its multiplier.
    """
    x = aligned
    for _ in range(2):
        beams = links.images(x)
        own, other = links.adjoint(beams), links.adjoint(beams.flip(1)).flip(1)
        products, sizes = other.conj() * own, abs2(other)
        floor = 1e-3 * abs2(own).mean(-1, keepdim=True) + tiny(sizes)
        pull = own
        for _ in range(3):
            weights = (abs2(pull) + floor).rsqrt()
            total = (sizes * weights).sum(-1, keepdim=True).clamp(min=tiny(sizes))
            pull = own - other * ((products * weights).sum(-1, keepdim=True) / total)
        x = phase(pull)
    return x
