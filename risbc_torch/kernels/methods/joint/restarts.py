"""Searches that set out to beat the best design so far: `joint.restarts`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import Reals, Vector, blocks, positions
from risbc_torch.kernels.language.lanes import total, where
from risbc_torch.kernels.language.records import Record, is_set
from risbc_torch.kernels.numerics.lbfgs import State
from risbc_torch.kernels.numerics.linalg import copy, inner, scale, squared
from risbc_torch.kernels.numerics.minimize import descend, set_out
from risbc_torch.kernels.numerics.tensors import angle_of, phasor
from risbc_torch.kernels.search.space import Space, evaluate
from risbc_torch.kernels.search.starts import Starts
from risbc_torch.methods.joint.restarts import LEAST_REACH, REOPENING_GAIN, RESTART_PATIENCE
from risbc_torch.numerics.lbfgs import WORST
from risbc_torch.search.space import SAME_SURFACE
from risbc_torch.surfaces.disc import FIRST_ANGLE, LEAST_ANGLE

# A check costs a kernel next to nothing, so it checks more often than torch.
_CHECK_EVERY = 2


class Result(Record):
    """Where a search has ended: `Found`."""

    point: Reals  # with room for the angles α, which are zero until they win
    loss: float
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
    best: Result
    rival: Rival


@compiled
def adopt(best: Result, point: Reals, loss: float, converged: bool, iterations: int) -> None:
    """Make `best` this result."""
    for b in blocks(point):
        best.point[b] = point[b]
    best.loss, best.converged, best.iterations = loss, converged, iterations


@compiled
def begin_round(restarts: Restarts, patience: float, spent: int, marked: bool) -> None:
    """Make the best design the rival."""
    best, rival = restarts.best, restarts.rival
    rival.loss, rival.iterations, rival.marked = best.loss, best.iterations, marked
    rival.reach = max(patience * best.iterations, LEAST_REACH)
    rival.spent = min(spent, restarts.max_iterations)


@inlined
def may_restart(restarts: Restarts) -> bool:
    """Begin a round of searches that go on from the best design. Whether any steps are left."""
    begin_round(restarts, RESTART_PATIENCE, restarts.best.iterations, False)
    return restarts.best.iterations < restarts.max_iterations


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
def challenge(restarts: Restarts, state: State) -> float:
    """Search from a state that has begun, and adopt the result if it is better.

    Returns the loss at its end; infinity if it has arrived at the rival or is out of steps.
    """
    space, best, rival, steps = restarts.space, restarts.best, restarts.rival, restarts.rival.spent
    while True:
        if _has_arrived(restarts, state) or is_set(space.losses.stop):
            return math.inf
        loss = state.here.value
        done = (
            state.promise <= restarts.tolerance or loss - rival.loss >= rival.reach * state.promise
        )
        if done or steps >= restarts.max_iterations:
            break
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
def free_moduli(restarts: Restarts) -> None:
    """Search on with the moduli as variables, if some element is pulled inwards."""
    space, probe, state = restarts.space, restarts.states[0].here, restarts.with_moduli
    if not (may_restart(restarts) and restarts.best.converged):
        return
    copy(restarts.best.point, probe.point)
    evaluate(space, probe)
    copy(restarts.best.point, state.here.point)
    doubtful = False
    for element in range(len(space.x) - 1):
        inward = space.force[element].real < -REOPENING_GAIN * restarts.tolerance
        state.here.point[space.first_angle + element] = LEAST_ANGLE + FIRST_ANGLE * inward
        doubtful |= inward
    if doubtful:
        set_out(space, state)
        challenge(restarts, state)
