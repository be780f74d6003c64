"""Further searches from where `joint` has converged: `joint.restarts`."""

from risbc_torch.kernels.joint.lbfgs import Probe, State
from risbc_torch.kernels.joint.losses import first_variables
from risbc_torch.kernels.joint.minimize import minimize, set_out
from risbc_torch.kernels.joint.space import (
    Space,
    evaluate,
    find_channels,
    put_phases,
    put_variables,
)
from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import Reals, blocks
from risbc_torch.kernels.language.records import Record
from risbc_torch.kernels.linear import copy
from risbc_torch.kernels.multistart import Schedule
from risbc_torch.kernels.starts import Starts, random_surface
from risbc_torch.search.joint.restarts import (
    FEW_USERS,
    REOPENING_GAIN,
    SLOW_STEPS,
    SLOW_STEPS_OF_MANY,
)
from risbc_torch.surfaces.disc import FIRST_ANGLE, LEAST_ANGLE


class Restarts(Record):
    """The best design so far, and the means to challenge it.

    The searches between `may_restart` and `count_steps` count as running side by side: they have
    the same rival, and take as many steps as the longest.
    """

    space: Space
    starts: Starts
    states: list[State]
    with_moduli: list[State]  # one state whose point has the angles α
    schedule: Schedule
    random_starts: int
    best: Reals  # with room for the angles, which are zero until they win
    loss: float
    converged: bool
    iterations: int
    rival: float
    steps: int


@inlined
def may_restart(restarts: Restarts) -> bool:
    """Whether the search has converged with half of its steps to spare."""
    restarts.rival, restarts.steps = restarts.loss, 0
    return restarts.converged and restarts.iterations <= restarts.schedule.max_iterations


@inlined
def count_steps(restarts: Restarts) -> None:
    """End the searches that run side by side."""
    restarts.iterations += restarts.steps


@compiled
def adopt(restarts: Restarts, probe: Probe, converged: bool) -> None:
    """Make the probe's point the best so far."""
    for b in blocks(probe.point):
        restarts.best[b] = probe.point[b]
    restarts.loss, restarts.converged = probe.value, converged


@compiled
def challenge(restarts: Restarts, states: list[State], count: int) -> None:
    """Search from states that have begun, and adopt the result if it is better."""
    schedule = restarts.schedule
    minimize(restarts.space, states, count, schedule, restarts.rival)
    restarts.steps = max(restarts.steps, schedule.iterations)
    if states[0].here.value < restarts.loss:
        adopt(restarts, states[0].here, schedule.converged)


@compiled
def restart_at_random(restarts: Restarts, key: int) -> None:
    """More random starts if the search was slow: the mark of a loss with many minima."""
    space = restarts.space
    slow = SLOW_STEPS if len(space.amplitude) <= FEW_USERS else SLOW_STEPS_OF_MANY
    if restarts.iterations < slow or not may_restart(restarts):
        return
    for index in range(restarts.random_starts):
        state = restarts.states[index]
        random_surface(restarts.starts, key, index, space.x)
        find_channels(space, space.x)
        first_variables(space.losses, -1)
        put_phases(space.x, state.here.point)
        put_variables(space, state.here.point)
        set_out(space, state)
    challenge(restarts, restarts.states, restarts.random_starts)
    count_steps(restarts)


@compiled
def free_moduli(restarts: Restarts) -> None:
    """Search on with the moduli as variables, if some element is pulled inwards."""
    space, probe, state = restarts.space, restarts.states[0].here, restarts.with_moduli[0]
    if not may_restart(restarts):
        return
    copy(restarts.best, probe.point)
    evaluate(space, probe)
    copy(restarts.best, state.here.point)
    doubtful = False
    for element in range(len(space.x) - 1):
        inward = space.force[element].real < -REOPENING_GAIN * restarts.schedule.tolerance
        state.here.point[space.first_angle + element] = LEAST_ANGLE + FIRST_ANGLE * inward
        doubtful |= inward
    if doubtful:
        set_out(space, state)
        challenge(restarts, restarts.with_moduli, 1)
        count_steps(restarts)
