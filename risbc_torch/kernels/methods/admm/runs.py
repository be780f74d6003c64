"""One run from each start, of which a clear loser stops early: `admm.runs`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.records import Record, few, is_set
from risbc_torch.kernels.methods.admm.iteration import Model, Penalties, State, find_images
from risbc_torch.kernels.methods.admm.penalties import first_state, review, tune
from risbc_torch.kernels.methods.admm.updates import set_product
from risbc_torch.kernels.methods.admm.x_step import first_step, second_step
from risbc_torch.kernels.numerics.anderson import accelerate
from risbc_torch.kernels.numerics.linalg import inner, norm2, squared
from risbc_torch.kernels.numerics.qcqp_fast import copy_quarters
from risbc_torch.methods.admm.runs import (
    CHECK_EVERY,
    SAME_BASIN,
    UNCERTAINTY,
    UNCERTAINTY_PER_RESIDUAL,
)


class Run(Record):
    """A run, and how it stands or has ended."""

    state: State
    penalties: Penalties
    floor: float  # the least and the most that it will reach
    ceiling: float
    running: bool
    dropped: bool
    converged: bool
    iterations: int


class Runs(Record):
    """The first `count` runs of a realization, and their limits."""

    model: Model
    each: list[Run]
    count: int
    tolerance: float
    max_iterations: int


@compiled
def run(runs: Runs) -> None:
    """Iterate each run from its checkpoint to its end."""
    model, each, steps, checks = runs.model, runs.each, 0, 0
    _begin(runs)
    while each[0].running or each[runs.count - 1].running:
        stride = min(CHECK_EVERY, runs.max_iterations - steps)
        # The steps of the two runs are independent, so the CPU overlaps them.
        for _ in range(stride):
            for index in range(runs.count):
                if is_set(model.links.stop):
                    return
                if each[index].running:
                    _advance(model, each[index].penalties, each[index].state)
        steps, checks = steps + stride, checks + 1
        _prune(runs)
        for index in range(runs.count):
            now = each[index]
            if now.running:
                now.iterations = steps
                now.converged = now.state.residual * now.penalties.growth <= runs.tolerance
                now.running = not now.converged and review(model, now.penalties, now.state, checks)
                now.running &= steps < runs.max_iterations


@inlined
def _begin(runs: Runs) -> None:
    """Penalties set for both users at their best suit either start, so they are set only once."""
    model, shared, first_gain, second_gain = runs.model, runs.each[0].penalties, 0.0, 0.0
    for index in range(runs.count):
        find_images(model.links, runs.each[index].state.checkpoint, model.h)
        first_gain = max(first_gain, norm2(model.h[0]))
        second_gain = max(second_gain, norm2(model.h[1]))
    shared.growth = 1.0
    tune(model, first_gain, second_gain, shared)
    for index in range(runs.count):
        now = runs.each[index]
        if index:
            _copy_penalties(model, shared, now.penalties)
        first_state(model, now.penalties, now.state)
        now.running, now.dropped = True, False


@inlined
def _copy_penalties(model: Model, source: Penalties, target: Penalties) -> None:
    target.unit, target.growth = source.unit, source.growth
    target.first_slope, target.second_slope = source.first_slope, source.second_slope
    target.response.first, target.response.second = source.response.first, source.response.second
    copy_quarters(source.response.matrix, target.response.matrix)
    set_product(target.product, model.snr[0], model.snr[1], source.unit)


@inlined
def _advance(model: Model, penalties: Penalties, state: State) -> None:
    """One iteration."""
    if model.linear:
        square = first_step(model, penalties, state)
    elif len(model.h[0]) <= 4:
        square = second_step(few(model), few(penalties), state)
    else:
        square = second_step(model, penalties, state)
    state.residual = math.sqrt(square / len(state.y))
    image, change = model.image, model.change
    accelerate(state.memory, image, change, square, state.merit, state.point, model.links.stop)


@inlined
def _prune(runs: Runs) -> None:
    """Drop a run that its rival has surely beaten."""
    if runs.count == 1:
        return
    for index in range(2):
        now = runs.each[index]
        if now.running:
            value, error = -now.state.merit / now.penalties.unit, now.state.residual
            doubt = abs(value) * (
                UNCERTAINTY + UNCERTAINTY_PER_RESIDUAL * error * now.penalties.growth
            )
            now.floor = value - doubt if math.isfinite(value - doubt) else 0.0
            now.ceiling = value + doubt
    first, second = runs.each[0].state.y, runs.each[1].state.y
    met = squared(inner(first, second)) > SAME_BASIN * norm2(first) * norm2(second)
    for index in range(2):
        now, rival = runs.each[index], runs.each[1 - index]
        # Two runs that have met share their end, so the one that is sure of less can stop.
        most = now.floor if met else now.ceiling
        if now.running and not rival.dropped and rival.floor > 0 and most < rival.floor:
            now.running, now.dropped = False, True
