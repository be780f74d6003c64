"""One step of projected ascent with momentum, for one start: `methods.orthogonal.ascent`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    Reals,
    SmallMatrix,
    SmallReals,
    Stack,
    Vector,
    blocks,
    positions,
)
from risbc_torch.kernels.language.lanes import (
    abs2,
    maximum,
    multiply_add,
    real_product,
    sqrt,
    total,
    where,
)
from risbc_torch.kernels.language.records import Record
from risbc_torch.kernels.methods.orthogonal.subproblem import Subproblem, solve_subproblem
from risbc_torch.kernels.model.channel_map import channels, cross_terms
from risbc_torch.kernels.numerics.linalg import add_scaled, clamp, combine, fill, norm2
from risbc_torch.kernels.numerics.multistart import Standing
from risbc_torch.kernels.search.batch import Realization, element_gains
from risbc_torch.kernels.search.orthogonality.constraints import find_normals, pair_values
from risbc_torch.kernels.search.orthogonality.gains import Goal, find_slopes, value_of
from risbc_torch.methods.orthogonal.ascent import (
    CIRCLE_FLOOR,
    DAMPING_FALL,
    DAMPING_RISE,
    DEMAND_MARGIN,
    FAR_OFF,
    FIRST_DAMPING,
    HIGHEST_PRICE,
    LARGE_STEP,
    LARGEST_CORRECTION,
    LEAST_DAMPING,
    MOMENTUM_DELAY,
    MOST_DAMPING,
    MOST_MOMENTUM,
    PATIENCE,
    REVERSAL,
    SIZE_FLOOR,
    SMALL_STEP,
    VIOLATION_WEIGHT,
)
from risbc_torch.methods.orthogonal.run import STEP_DOUBT, VIOLATION_DOUBT
from risbc_torch.methods.orthogonal.subproblem import LONGEST_TRUST

_ROUNDING = (30 * 2.0**-23) ** 2


class State(Record):
    """The iterate of one start, as in the torch form."""

    x: Vector
    velocity: Vector
    multipliers: SmallReals
    trust: float
    damping: float
    momentum_steps: int
    gains: SmallReals
    violation: float
    change: float
    far_steps: int
    standing: Standing


class Ascent(Record):
    """The goal, and the working arrays that all starts share."""

    realization: Realization
    goal: Goal
    on_circle: bool
    size: Reals  # each column's norm as a share of their sum
    y: Vector  # the point from which the step is taken
    h: SmallMatrix
    gains: SmallReals
    slopes: SmallReals
    terms: Stack  # E_jᴴh_k, (K, K, N + 1)
    values: SmallReals  # of the constraints: zero, or for a bound on a gain at most zero, if met
    misses: SmallReals
    subproblem: Subproblem


@compiled
def weigh_columns(ascent: Ascent) -> None:
    """The norm of each column of E as a share of their sum, kept away from zero."""
    one = ascent.realization
    exact, size, direct = one.exact, ascent.size, 0.0
    for user in range(len(exact.g)):
        gains = element_gains(one, user)
        for b in blocks(gains):
            size[b] += abs2(exact.g[user, b]) * gains[b]
        direct += norm2(exact.d[user])
    size[len(size) - 1] = direct
    norms = 0.0
    for b in blocks(size):
        size[b] = sqrt(size[b])
        norms += size[b]
    least = SIZE_FLOOR * total(norms) / len(size) + 1e-12
    share = 1 / (total(norms) + len(size) * least)
    for b in blocks(size):
        size[b] = where(positions(b) < len(size), share * (size[b] + least), 0.0)


@inlined
def begin(state: State) -> None:
    """Set out from `state.x`. The arrays of a new realization are zero already."""
    state.trust, state.damping = LONGEST_TRUST, FIRST_DAMPING
    state.momentum_steps = state.far_steps = 0
    state.violation = state.change = 0.0


@compiled
def judge(ascent: Ascent, state: State) -> None:
    """How far the start is from stationary, and what it is worth; see `methods.orthogonal.run`."""
    standing, value = state.standing, value_of(ascent.goal, ascent.realization.snr, state.gains)
    error = max(state.change, VIOLATION_WEIGHT * state.violation)
    standing.error = error if state.far_steps < PATIENCE else 0.0
    doubt = (STEP_DOUBT * standing.error + VIOLATION_DOUBT * state.violation) * abs(value)
    standing.least, standing.most = value - doubt, value + doubt
    standing.score = value - min(VIOLATION_DOUBT * state.violation, 1.0) * (abs(value) + 1e-30)


@compiled
def step(ascent: Ascent, state: State) -> None:
    """One step: two products with F for each user."""
    one, y, h, problem = ascent.realization, ascent.y, ascent.h, ascent.subproblem
    momentum = min(state.momentum_steps / (state.momentum_steps + MOMENTUM_DELAY), MOST_MOMENTUM)
    for b in blocks(y):
        y[b] = multiply_add(momentum, state.velocity[b], state.x[b])
    channels(one.links, y, h)
    cross_terms(one.links, h, ascent.terms)
    for user in range(len(h)):
        ascent.gains[user] = norm2(h[user])
    find_slopes(ascent.goal, one.snr, ascent.gains, ascent.slopes)
    find_normals(ascent.terms, problem.normals)
    violation = _set_targets(ascent, one.snr)
    _set_objective(ascent, state)
    state.trust = solve_subproblem(problem, state.multipliers, state.trust, one.links.stop)
    if not math.isfinite(norm2(problem.x)):
        state.far_steps = PATIENCE
        return
    _advance(ascent, state)
    price = 1.0
    for r in range(len(ascent.values)):
        price -= state.multipliers[r] * ascent.values[r]
    for user in range(len(h)):
        state.gains[user] = ascent.gains[user] * clamp(price, 0.0, 2.0)
    state.violation = violation
    state.far_steps = state.far_steps + 1 if violation > FAR_OFF else 0


@compiled
def _set_targets(ascent: Ascent, snr: SmallReals) -> float:
    """Near y a constraint q is Re(aᴴx) − q(y). Returns the largest scale-free miss."""
    problem, gains, values, misses = ascent.subproblem, ascent.gains, ascent.values, ascent.misses
    users, violation, pair = len(gains), 0.0, 0
    equalities = users * (users - 1)
    pair_values(ascent.h, values)
    for j in range(users):
        for k in range(j + 1, users):
            scale = math.sqrt((gains[j] + 1e-12) * (gains[k] + 1e-12))
            for part in range(2):
                r = pair + part * (equalities >> 1)
                problem.highest[r] = HIGHEST_PRICE / (scale + 1e-6)
                problem.lowest[r] = -problem.highest[r]
                problem.targets[r] = misses[r] = values[r]
                violation = max(violation, abs(values[r]) / scale)
            pair += 1
    for user in range(len(values) - equalities):
        r, scale = equalities + user, gains[user] + 1e-12
        least = users * ascent.goal.demands[user] / max(snr[user], 1e-300)
        least = (1 + DEMAND_MARGIN) * min(least, 1e6)
        problem.highest[r] = HIGHEST_PRICE / (scale + 1e-6) if scale < 2 * least else 0.0
        problem.targets[r], values[r] = -gains[user] - least, least - gains[user]
        misses[r] = max(values[r], 0.0)
        violation = max(violation, misses[r] / scale)
    if violation > LARGEST_CORRECTION:
        add_scaled(misses, 1 - LARGEST_CORRECTION / violation, problem.targets)
    return violation


@compiled
def _set_objective(ascent: Ascent, state: State) -> None:
    """The subproblem's p + s·y with p = Σ λ_k E_kᴴh_k, and the floor under its |z|."""
    problem, y = ascent.subproblem, ascent.y
    base, reaction = problem.base, problem.scratch
    fill(base, 0.0)
    for user in range(len(ascent.slopes)):
        add_scaled(ascent.terms[user, user], ascent.slopes[user], base)
    combine(problem.normals, state.multipliers, reaction)
    last_free = -1 if ascent.on_circle else len(y) - 2
    for b in blocks(y):
        on_circle, damping = positions(b) > last_free, state.damping * ascent.size[b]
        problem.floor[b] = where(on_circle, CIRCLE_FLOOR * damping, damping)
        inward = maximum(real_product(y[b], reaction[b] - base[b]), 0.0)
        base[b] = multiply_add(damping + where(on_circle, 2 * inward, 0.0), y[b], base[b])


@compiled
def _advance(ascent: Ascent, state: State) -> None:
    """Move to the subproblem's answer, and adapt the damping to how the last steps line up."""
    x, pull_pull, pull_new, new_old, old_old = ascent.subproblem.x, 0.0, 0.0, 0.0, 0.0
    for b in blocks(x):
        pull, new, old = x[b] - ascent.y[b], x[b] - state.x[b], state.velocity[b]
        size = ascent.size[b]
        pull_pull += size * abs2(pull)
        pull_new += size * real_product(pull, new)
        new_old += size * real_product(new, old)
        old_old += size * abs2(old)
        state.x[b], state.velocity[b] = x[b], new
    length = math.sqrt(total(pull_pull))
    oscillating = total(new_old) < -REVERSAL * total(old_old) - _ROUNDING
    steady = total(pull_new) > 0 and not oscillating and length < SMALL_STEP
    state.momentum_steps = state.momentum_steps + 1 if steady else 0
    state.change = length * (1 + state.damping)
    factor = DAMPING_RISE if oscillating or length > LARGE_STEP else DAMPING_FALL
    state.damping = clamp(factor * state.damping, LEAST_DAMPING, MOST_DAMPING)
