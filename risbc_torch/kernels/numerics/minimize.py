"""Multi-start L-BFGS, with an augmented Lagrangian for constraints: `numerics.minimize`.

The function is given as `evaluate(data, probe)`, which fills in a probe at its point.
"""

import math
from collections.abc import Callable
from typing import Any

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import SmallReals
from risbc_torch.kernels.language.records import Arena, Record, few, is_set
from risbc_torch.kernels.numerics.lbfgs import State, begin, conclude, propose
from risbc_torch.kernels.numerics.linalg import clamp, copy, fill
from risbc_torch.kernels.numerics.multistart import largest_error
from risbc_torch.numerics.driver import STALLED_STEPS
from risbc_torch.numerics.lbfgs import WORST
from risbc_torch.numerics.minimize import (
    HARMLESS_MISS,
    HIGHEST_MULTIPLIER,
    HIGHEST_PENALTY,
    LEAST_ROUND_STEPS,
    MARGIN,
    OPEN_ROUNDS,
    PENALTY_GROWTH,
    REACH,
    ROUNDS,
    SETTLED_MISS,
    TIGHTENED_ROUNDS,
    TIGHTENING,
    WANTED_SHRINKAGE,
    Minimizer,
)

CHECK_EVERY = Minimizer.check_every


class Multipliers(Record):
    """The augmented Lagrangian's multipliers. With a penalty of 0 the constraints are ignored."""

    values: SmallReals
    penalty: float
    shortfall: SmallReals  # of each constraint, at the last point that was priced
    miss: float  # the largest in the last round


class Rounds(Record):
    """The limits of a search with constraints, each start's multipliers, and how it went."""

    tolerance: float
    finest: float  # the least decrease that the function's precision resolves, at a penalty of 1
    max_iterations: int
    first: Multipliers  # those that the search began with
    multipliers: list[Multipliers]
    converged: bool
    iterations: int


def new_multipliers(arena: Arena, count: int) -> Multipliers:
    """Room for `count` constraints."""
    return Multipliers(arena, values=count, shortfall=count)


def new_rounds(arena: Arena, starts: int, count: int, **limits: float) -> Rounds:
    """Room for so many starts, with `count` constraints."""
    first, *others = (new_multipliers(arena, count) for _ in range(starts + 1))
    return Rounds(first=first, multipliers=others, **limits)


@compiled
def copy_multipliers(source: Multipliers, target: Multipliers) -> None:
    """target = source."""
    copy(source.values, target.values)
    target.penalty = source.penalty


@inlined
def reset_multipliers(multipliers: Multipliers, constrained: bool) -> None:
    """Those with which a first search begins."""
    fill(multipliers.values, 0.0)
    multipliers.penalty = 1.0 if constrained else 0.0


@inlined
def soften(multipliers: Multipliers) -> None:
    """The same prices with the least penalty, for points that are far apart."""
    multipliers.penalty = min(multipliers.penalty, 1.0)


@inlined
def charge(multipliers: Multipliers, index: int, shortfall: float) -> tuple[float, float]:
    """What the constraint `shortfall` ≤ 0 adds to the function, and the slope of that."""
    multipliers.shortfall[index], value = shortfall, multipliers.values[index]
    slope = max(value + multipliers.penalty * (shortfall + MARGIN), 0.0)
    return (slope * slope - value * value) / (2 * multipliers.penalty), slope


@inlined
def try_point(evaluate: Callable, data: Any, state: State) -> None:
    """One step of L-BFGS."""
    if propose(few(state)):
        evaluate(data, state.there)
        conclude(few(state))


@inlined
def has_stalled(before: float, value: float, tolerance: float) -> bool:
    """Whether the value is no lower than `STALLED_STEPS` before, on its own scale."""
    return not value < before - tolerance * (1 + abs(value))


@inlined
def judge(data: Any, state: State) -> None:
    """Bring the state's standing up to date."""
    standing, value, promise = state.standing, state.here.value, state.promise
    standing.error = promise
    standing.least = standing.score = -value
    standing.most = REACH * promise - value


@compiled
def meet_constraints(
    evaluate: Callable,
    step: Callable,
    data: Any,
    current: Multipliers,
    states: list[Any],
    count: int,
    rounds: Rounds,
    stop: int,
) -> None:
    """Search from the points of `count` states. The best ends in front, as do its multipliers.

    The function reads the `current` multipliers. The search begins with those, and restores them.
    """
    each, most, steps = rounds.multipliers, rounds.max_iterations, 0
    total = max(1, min(ROUNDS, most // LEAST_ROUND_STEPS))
    copy_multipliers(current, rounds.first)
    for index in range(count):
        copy_multipliers(current, each[index])
        each[index].miss = math.inf
    for number in range(total):
        for index in range(count):
            copy_multipliers(each[index], current)
            evaluate(data, states[index].here)
            begin(states[index])
            judge(data, states[index])
        wanted = rounds.tolerance * TIGHTENING ** min(number, TIGHTENED_ROUNDS)
        resolved = rounds.finest * each[0].penalty
        limit = most // total * (number + 1) + most % total * (number + 1) // total
        review, reviewed = steps + STALLED_STEPS, math.inf
        while steps < limit and not is_set(stop):
            if steps >= review:
                value = states[_best(states, count)].here.value
                if has_stalled(reviewed, value, max(wanted, resolved)):
                    break
                review, reviewed = steps + STALLED_STEPS, value
            if steps and largest_error(states, count, 0) <= max(wanted, resolved):
                break
            stride = min(CHECK_EVERY, limit - steps)
            for index in range(count):
                copy_multipliers(each[index], current)
                for _ in range(stride):
                    step(data, states[index])
                judge(data, states[index])
            steps += stride
        if number + 1 == min(OPEN_ROUNDS, total):
            best, count = _best(states, count), 1
            states[0], states[best] = states[best], states[0]
            each[0], each[best] = each[best], each[0]
        for index in range(count):
            copy_multipliers(each[index], current)
            evaluate(data, states[index].here)
            _update(each[index], current.shortfall)
        if is_set(stop) or (count == 1 and wanted <= resolved and each[0].miss <= HARMLESS_MISS):
            break
    settled = states[0].promise <= rounds.tolerance and each[0].miss < SETTLED_MISS
    rounds.converged, rounds.iterations = settled and states[0].here.value < WORST, steps
    copy_multipliers(rounds.first, current)


@compiled
def _best(states: list[State], count: int) -> int:
    best = 0
    for index in range(count):
        best = index if states[index].here.value < states[best].here.value else best
    return best


@compiled
def _update(multipliers: Multipliers, shortfall: SmallReals) -> None:
    """The next round's multipliers. The penalty rises if the miss has not shrunk enough."""
    values, penalty, miss = multipliers.values, multipliers.penalty, 0.0
    for index in range(len(values)):
        move = max(shortfall[index] + MARGIN, -values[index] / penalty)
        values[index] = clamp(values[index] + penalty * move, 0.0, HIGHEST_MULTIPLIER)
        miss = max(miss, abs(move))
    if miss > max(WANTED_SHRINKAGE * multipliers.miss, HARMLESS_MISS):
        multipliers.penalty = min(PENALTY_GROWTH * penalty, HIGHEST_PENALTY)
    multipliers.miss = miss
