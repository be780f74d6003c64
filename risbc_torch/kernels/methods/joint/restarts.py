"""Searches that set out to beat the best design so far: `methods.joint.restarts`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import Reals, Vector, blocks, positions
from risbc_torch.kernels.language.lanes import conj, real, total, where
from risbc_torch.kernels.language.records import Arena, Record, is_set
from risbc_torch.kernels.numerics.lbfgs import State
from risbc_torch.kernels.numerics.linalg import copy, inner, scale, squared
from risbc_torch.kernels.numerics.minimize import (
    Multipliers,
    Rounds,
    copy_multipliers,
    has_stalled,
    meet_constraints,
    new_multipliers,
)
from risbc_torch.kernels.numerics.tensors import angle_of, phasor
from risbc_torch.kernels.search.space import Space, descend, evaluate, set_out, step
from risbc_torch.kernels.search.starts import Starts
from risbc_torch.kernels.surfaces.practical import best_response
from risbc_torch.methods.joint.restarts import (
    LEAST_GAIN,
    LEAST_REACH,
    MOST_REOPENINGS,
    REOPENING_GAIN,
    RESTART_PATIENCE,
)
from risbc_torch.numerics.driver import STALLED_STEPS
from risbc_torch.numerics.lbfgs import WORST
from risbc_torch.search.space import SAME_SURFACE
from risbc_torch.surfaces.disc import FIRST_ANGLE, LEAST_ANGLE

# A check costs a kernel next to nothing, so it checks more often than torch.
_CHECK_EVERY = 2


class Result(Record):
    """Where a search has ended: `Found`."""

    point: Reals  # with room for the angles α, which are zero until they win
    loss: float
    multipliers: Multipliers
    converged: bool
    iterations: int


class Rival(Record):
    """What the searches of one round must beat. They count as running side by side."""

    loss: float
    reach: float
    spent: int  # the steps that have led to their starts
    iterations: int  # the rival's own
    marked: bool  # whether a search ends at the landmark
    landmark: Vector


class Restarts(Record):
    """The best design so far, and the means to challenge it."""

    space: Space
    starts: Starts
    states: list[State]
    with_moduli: State  # whose point has the angles α
    tolerance: float
    max_iterations: int
    free_modulus: bool
    constrained: bool  # whether a search meets the demands, rather than paying fixed prices
    rounds: Rounds
    challenger: list[State]  # of one, for a search with constraints
    best: Result
    champion: Result  # the best design, while searches go on from another
    rival: Rival


def new_result(arena: Arena, size: int, users: int) -> Result:
    """Room for a point of `size` variables."""
    return Result(arena, point=size, multipliers=new_multipliers(arena, users))


@compiled
def adopt(best: Result, point: Reals, loss: float, converged: bool, iterations: int) -> None:
    """Make `best` this result."""
    for b in blocks(point):
        best.point[b] = point[b]
    best.loss, best.converged, best.iterations = loss, converged, iterations


@compiled
def begin_round(restarts: Restarts, patience: float, spent: int, marked: bool) -> None:
    """Make the best design the rival, and price the demands as it does."""
    best, rival = restarts.best, restarts.rival
    copy_multipliers(best.multipliers, restarts.space.losses.loss.multipliers)
    rival.loss, rival.iterations, rival.marked = best.loss, best.iterations, marked
    rival.reach = max(patience * best.iterations, LEAST_REACH)
    rival.spent = min(spent, restarts.max_iterations)


@inlined
def may_restart(restarts: Restarts) -> bool:
    """Begin a round of searches that go on from the best design. Whether any steps are left.

    A search with demands needs all of its rounds, so it has the limit on the steps to itself.
    """
    begin_round(restarts, RESTART_PATIENCE, restarts.best.iterations, False)
    return restarts.constrained or restarts.best.iterations < restarts.max_iterations


@compiled
def set_landmark(restarts: Restarts, state: State) -> None:
    """The phasors of the state's point, each weighted by how much the loss minds it."""
    landmark, probe, whole = restarts.rival.landmark, state.here, 0.0
    for b in blocks(landmark):
        weight = where(positions(b) < len(landmark), 1 / probe.compliance[b], 0.0)
        landmark[b] = weight * phasor(probe.point[b])
        whole += weight
    scale(landmark, 1 / total(whole), landmark)


@compiled
def _has_arrived(restarts: Restarts, state: State) -> bool:
    x, rival = restarts.space.turn, restarts.rival
    if not rival.marked or state.here.value < rival.loss:
        return False
    for b in blocks(x):
        x[b] = phasor(state.here.point[b])
    return squared(inner(rival.landmark, x)) > SAME_SURFACE**2


@compiled
def meet_demands(restarts: Restarts, states: list[State], count: int) -> None:
    """Search from the points of `count` states, and adopt the best result if it is better."""
    space, rounds, best, rival = restarts.space, restarts.rounds, restarts.best, restarts.rival
    prices, stop = space.losses.loss.multipliers, space.losses.stop
    meet_constraints(evaluate, step, space, prices, states, count, rounds, stop)
    end, steps = states[0].here, max(rounds.iterations, rival.iterations)
    if end.value < min(best.loss, rival.loss - restarts.tolerance):
        adopt(best, end.point, end.value, rounds.converged, steps)
        copy_multipliers(rounds.multipliers[0], best.multipliers)


@compiled
def challenge(restarts: Restarts, state: State) -> float:
    """Search from a state that has begun, and adopt the result if it is better.

    Returns the loss at its end; infinity if it has arrived at the rival or is out of steps.
    """
    space, best, rival, steps = restarts.space, restarts.best, restarts.rival, restarts.rival.spent
    if restarts.constrained:
        restarts.challenger[0] = state
        meet_demands(restarts, restarts.challenger, 1)
        return math.inf
    review, reviewed = steps + STALLED_STEPS, math.inf
    while True:
        if _has_arrived(restarts, state) or is_set(space.losses.stop):
            return math.inf
        loss = state.here.value
        done = (
            state.promise <= restarts.tolerance or loss - rival.loss >= rival.reach * state.promise
        )
        if done or steps >= restarts.max_iterations:
            break
        # The prices of demands that cannot be met are so high that rounding hides all progress.
        if steps >= review and space.losses.loss.has_demands:
            if has_stalled(reviewed, loss, restarts.tolerance):
                break
            review, reviewed = steps + STALLED_STEPS, loss
        stride = min(_CHECK_EVERY, restarts.max_iterations - steps)
        descend(space, state, stride)
        steps += stride
    done &= loss < WORST
    if loss < min(best.loss, rival.loss - restarts.tolerance):
        adopt(best, state.here.point, loss, done, max(steps, rival.iterations))
    return loss if done else math.inf


@compiled
def leave_saddle(restarts: Restarts) -> None:
    """Search on with jittered phases."""
    state, jitter = restarts.states[0], restarts.starts.jitter
    if may_restart(restarts):
        copy(restarts.best.point, state.here.point)
        for b in blocks(jitter):
            state.here.point[b] += angle_of(jitter[b])
        set_out(restarts.space, state)
        challenge(restarts, state)


@compiled
def reopen_surface(restarts: Restarts) -> None:
    """Search on where the surface sees a better coefficient for some element."""
    space, best, plain = restarts.space, restarts.best, restarts.states[0]
    rounds = MOST_REOPENINGS if space.surface.lossy else int(restarts.free_modulus)
    for _ in range(rounds if best.converged else 0):
        if not may_restart(restarts):
            break
        goal = best.loss - LEAST_GAIN * restarts.tolerance
        copy(best.point, plain.here.point)
        evaluate(space, plain.here)
        state, gain = plain, REOPENING_GAIN * restarts.tolerance
        if space.surface.lossy:
            doubtful = _jump_to_peaks(space, plain.here.point) > gain
        else:
            state = restarts.with_moduli
            copy(best.point, state.here.point)
            doubtful = _free_moduli(space, state.here.point, gain)
        if doubtful:
            set_out(space, state)
            challenge(restarts, state)
        if best.loss >= goal:
            break


@inlined
def _jump_to_peaks(space: Space, point: Reals) -> float:
    """Give every lossy element its best response to the pull. Returns what that promises."""
    pull, now = space.x, 0.0
    for b in blocks(pull):
        now += space.surface.modulus[b] * real(space.force[b])
        pull[b] = conj(space.force[b]) * space.turn[b]
    return best_response(space.surface, pull, point) - total(now)


@inlined
def _free_moduli(space: Space, point: Reals, gain: float) -> bool:
    """Give a point its angles α. Whether some element is pulled inwards."""
    doubtful = False
    for element in range(len(space.x) - 1):
        inward = space.force[element].real < -gain
        point[space.first_angle + element] = LEAST_ANGLE + FIRST_ANGLE * inward
        doubtful |= inward
    return doubtful
