"""As many starts as a realization's own optima call for: `methods.joint.exploration`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import ExactReals, RealRows, Reals, SmallReals, head
from risbc_torch.kernels.language.leaders import Leaders, new_leaders, offer
from risbc_torch.kernels.language.records import Arena, Record, is_set
from risbc_torch.kernels.methods.joint.restarts import (
    Restarts,
    adopt,
    begin_round,
    challenge,
    may_restart,
    meet_demands,
    set_landmark,
)
from risbc_torch.kernels.numerics.lbfgs import State, begin
from risbc_torch.kernels.numerics.linalg import copy
from risbc_torch.kernels.numerics.minimize import copy_multipliers, soften
from risbc_torch.kernels.problems.objective import first_variables
from risbc_torch.kernels.search.space import (
    Space,
    descend,
    evaluate,
    locate,
    put_start,
    put_variables,
    set_out,
)
from risbc_torch.kernels.search.starts import random_surface
from risbc_torch.methods.joint.exploration import (
    BINS,
    CLOSE_SHARE,
    LEVEL_SNR,
    LEVEL_STEPS,
    LEVELLED,
    LOYAL,
    MOST_STARTS,
    PATIENCE,
    RANDOM_KEY,
    SAME_LOSS,
    SAME_RATIO,
    STARTS_PER_FINALIST,
)
from risbc_torch.methods.joint.restarts import LEAST_GAIN
from risbc_torch.numerics.minimize import FIRST_STEPS


class Field(Record):
    """Where the starts ended. The loss is infinite for one that found no optimum of its own."""

    points: RealRows
    losses: ExactReals
    made: int
    aligned: int  # how many of the starts are not random
    least: int  # of the random starts
    marked_loss: float  # of the design that the landmark was made from
    origin: Reals  # the best point at the beginning of a round
    amplitude: SmallReals  # the true one, during a levelled start
    finalists: Leaders


def new_field(arena: Arena, users: int, least: int, size: int) -> Field:
    """Room for the ends of all starts, whose points have `size` variables."""
    random = least + MOST_STARTS
    return Field(
        arena,
        points=(users + 1 + random, size),
        losses=users + 1 + random,
        least=least,
        origin=size,
        amplitude=users,
        finalists=new_leaders(arena, 1 + random // STARTS_PER_FINALIST),
    )


@compiled
def first_round(restarts: Restarts, field: Field, count: int) -> None:
    """The best of `count` states that have begun. The leader converges, and the others chase it."""
    states, best, leader = restarts.states, restarts.best, 0
    best.loss, best.iterations = math.inf, 0
    copy_multipliers(restarts.space.losses.loss.multipliers, best.multipliers)
    begin_round(restarts, PATIENCE, FIRST_STEPS, False)
    if restarts.constrained:
        meet_demands(restarts, states, count)
        copy(best.point, field.points[0])
        field.losses[0], field.made, field.aligned = best.loss, 1, 1
        return
    for _ in range(min(FIRST_STEPS, restarts.max_iterations)):
        # The steps of different starts are independent, so the CPU overlaps them.
        for index in range(count):
            descend(restarts.space, states[index], 1)
    for index in range(count):
        if states[index].here.value < states[leader].here.value:
            leader = index
    states[0], states[leader] = states[leader], states[0]
    field.made, field.aligned = 0, count
    _chase(restarts, field, states[0])
    set_landmark(restarts, states[0])
    field.marked_loss = best.loss
    begin_round(restarts, PATIENCE, FIRST_STEPS, True)
    for index in range(1, count):
        begin(states[index])
        _chase(restarts, field, states[index])


@compiled
def explore(restarts: Restarts, field: Field) -> None:
    """Add the least number of random starts, and more for as long as the evidence asks."""
    space, best, state = restarts.space, restarts.best, restarts.states[0]
    wanted, height = field.aligned + field.least, 0.0
    while field.made < wanted and not is_set(space.losses.stop):
        copy(best.point, field.origin)
        if field.marked_loss != best.loss:
            copy(best.point, state.here.point)
            evaluate(space, state.here)
            set_landmark(restarts, state)
            field.marked_loss = best.loss
        begin_round(restarts, PATIENCE, 0, True)
        for number in range(field.made - field.aligned, wanted - field.aligned):
            _random_start(restarts, field, number)
            height = height if number else state.here.value
            _chase(restarts, field, state)
        wanted = field.aligned + field.least + _further_starts(field, best.loss, height)


@compiled
def explore_with_demands(restarts: Restarts, field: Field) -> None:
    """`explore` with the demands at fixed prices, which is quick, and then follow up in full."""
    space, best, champion = restarts.space, restarts.best, restarts.champion
    point, state = head(best.point, len(champion.point)), restarts.states[0]
    adopt(champion, point, best.loss, best.converged, best.iterations)
    soften(best.multipliers)
    copy_multipliers(best.multipliers, space.losses.loss.multipliers)
    copy(point, state.here.point)
    evaluate(space, state.here)
    set_landmark(restarts, state)
    priced = best.loss = field.losses[0] = field.marked_loss = state.here.value
    restarts.constrained = False
    explore(restarts, field)
    choose_finalists(restarts, field, priced)
    restarts.constrained = True
    adopt(best, champion.point, champion.loss, champion.converged, champion.iterations)
    may_restart(restarts)
    for rank in range(field.finalists.count):
        # At fixed prices the loss is a lower bound of what a start can reach with its demands met.
        if field.losses[field.finalists.items[rank]] < priced:
            copy(field.points[field.finalists.items[rank]], state.here.point)
            challenge(restarts, state)


@compiled
def choose_finalists(restarts: Restarts, field: Field, searched: float) -> None:
    """The best ends, but for the one whose users have been `searched`."""
    margin, finalists = LEAST_GAIN * restarts.tolerance, field.finalists
    count = (field.made - field.aligned) // STARTS_PER_FINALIST
    finalists.count = 0
    for index in range(field.made):
        if margin < abs(field.losses[index] - searched) < math.inf:
            offer(finalists, index, -field.losses[index])
    finalists.count = min(finalists.count, count + (restarts.best.loss < searched - margin))


@compiled
def _further_starts(field: Field, best: float, height: float) -> int:
    """w · (w − 1) for w close optima, and more where much is at stake."""
    descent, occupied, close, elsewhere = height - best, 0, 0, 0
    for index in range(field.made):
        gap = field.losses[index] - best
        elsewhere += SAME_LOSS < gap < math.inf
        if SAME_LOSS < gap < CLOSE_SHARE * descent:
            bit = 1 << min(int(math.log(gap / SAME_LOSS) / math.log(SAME_RATIO)), BINS - 1)
            close += not occupied & bit
            occupied |= bit
    further = close * (close - 1) + (elsewhere + 1) / (field.made + 2) * math.exp(descent)
    return int(further) if further < MOST_STARTS else MOST_STARTS


@compiled
def _chase(restarts: Restarts, field: Field, state: State) -> None:
    field.losses[field.made] = challenge(restarts, state)
    copy(state.here.point, field.points[field.made])
    field.made += 1


@inlined
def _random_start(restarts: Restarts, field: Field, number: int) -> None:
    space, state = restarts.space, restarts.states[0]
    random_surface(restarts.starts, restarts.starts.key + RANDOM_KEY + number, 0, space.x)
    copy(field.origin, state.here.point)
    put_start(space, space.x, state.here.point)
    if number % 3 == LOYAL:
        set_out(space, state)
        return
    if number % 3 == LEVELLED:
        copy(space.amplitude, field.amplitude)
        for user in range(len(space.amplitude)):
            space.amplitude[user] = math.sqrt(LEVEL_SNR)
        prices = space.losses.loss.multipliers
        penalty, prices.penalty = prices.penalty, 0.0
        _set_out_afresh(space, state)
        descend(space, state, LEVEL_STEPS)
        prices.penalty = penalty
        copy(field.amplitude, space.amplitude)
    _set_out_afresh(space, state)


@compiled
def _set_out_afresh(space: Space, state: State) -> None:
    """Begin at the state's surface, with the variables that the loss chooses."""
    locate(space, state.here.point)
    first_variables(space.losses, -1)
    put_variables(space, state.here.point)
    set_out(space, state)
