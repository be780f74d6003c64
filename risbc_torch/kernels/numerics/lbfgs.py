"""L-BFGS with one evaluation per step: `numerics.lbfgs`.

The two loops over the pairs are in compact form. R holds sᵢᵀyⱼ for the pairs i no newer than j, and
with its inverse at hand each loop is a product with S, one with R⁻¹ and one with Y.
"""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    ExactRealRows,
    ExactReals,
    RealRows,
    Reals,
    SmallRealRows,
    SmallReals,
    blocks,
    head,
)
from risbc_torch.kernels.language.lanes import absolute, largest, maximum, total
from risbc_torch.kernels.language.records import Arena, Record
from risbc_torch.kernels.numerics.linalg import (
    clamp,
    combine,
    fill,
    inner,
    inner_products,
    put,
    scale,
)
from risbc_torch.kernels.numerics.multistart import Standing
from risbc_torch.numerics.lbfgs import (
    ARMIJO,
    HIGHEST_SCALE,
    LEAST_CURVATURE,
    LONGEST_MOVE,
    LONGEST_RETREAT,
    LOWEST_SCALE,
    MEMORY,
    NOISE,
    PROMISE_WEIGHT,
    SHORTEST_RETREAT,
    STRIDE_GROWTH,
    WORST,
)


class Probe(Record):
    """The function at a point."""

    point: Reals
    value: float
    gradient: Reals
    compliance: Reals  # the inverse of the guess of the Hessian's diagonal; 0 holds a variable


class State(Record):
    """The best point of one start so far, and what is known around it."""

    here: Probe
    there: Probe  # room for the next trial
    s: RealRows  # the last steps, in a ring
    y: RealRows  # the changes of the gradient
    sy: SmallReals  # the diagonal of R
    columns: SmallRealRows  # of R⁻¹, whose row and column are zero for a pair that is not usable
    newest: int
    scale: float
    stride: float
    promise: float
    share: float  # of the descent that the trial takes
    expected: float  # the decrease from that, to first order
    standing: Standing
    descent: Reals
    dots: SmallReals
    weights: SmallReals


class ExactProbe(Probe):
    """The same in double precision."""

    point: ExactReals
    gradient: ExactReals
    compliance: ExactReals


class ExactState(State):
    """The same in double precision."""

    here: ExactProbe
    there: ExactProbe
    s: ExactRealRows
    y: ExactRealRows
    descent: ExactReals


def new_probe(arena: Arena, size: int, exact: bool = False) -> Probe:
    """Room for a point with `size` variables."""
    return (ExactProbe if exact else Probe)(arena, point=size, gradient=size, compliance=size)


def new_state(arena: Arena, size: int, exact: bool = False) -> State:
    """Room for a start with `size` variables, in single precision unless it is `exact`."""
    assert MEMORY <= 4, "a step takes the pairs to be `few`"
    return (ExactState if exact else State)(
        arena,
        **dict.fromkeys(("sy", "dots", "weights"), MEMORY),
        here=new_probe(arena, size, exact),
        there=new_probe(arena, size, exact),
        s=(MEMORY, size),
        y=(MEMORY, size),
        columns=(MEMORY, MEMORY),
        descent=size,
        standing=Standing(),
    )


@compiled
def begin(state: State) -> None:
    """Set out from `state.here`, which has been evaluated."""
    here, promise = state.here, 0.0
    for b in blocks(here.point):
        promise += here.gradient[b] * here.gradient[b] * here.compliance[b]
    for pair in range(MEMORY):
        fill(state.columns[pair], 0.0)
    state.newest, state.scale, state.stride = 0, 1.0, 1.0
    state.promise = total(promise) if total(promise) < 1 else 1.0


@inlined
def propose(state: State) -> bool:
    """Put the next trial point in `state.there`. False, and the end, if it is not finite."""
    decrease, longest = _find_descent(state)
    if not math.isfinite(decrease):
        state.here.value, state.promise = WORST, 0.0
        return False
    state.share = state.stride
    if longest > LONGEST_MOVE:
        state.share *= LONGEST_MOVE / longest
    state.expected = state.share * decrease
    state.promise += PROMISE_WEIGHT * (decrease - state.promise)
    for b in blocks(state.descent):
        state.there.point[b] = state.here.point[b] - state.share * state.descent[b]
    return True


@inlined
def conclude(state: State) -> None:
    """Accept the trial, which has been evaluated, or else make the next step shorter."""
    gain, expected = state.here.value - state.there.value, state.expected
    state.newest = (state.newest + MEMORY - 1) % MEMORY
    _forget(state)
    if gain >= ARMIJO * expected or (gain >= -NOISE and _slope_there(state) <= expected):
        _remember(state)
        state.here, state.there = state.there, state.here
        state.stride = min(STRIDE_GROWTH * state.stride, 1.0)
    else:
        # The minimum of the parabola through both values and the slope here.
        retreat = 0.5 * expected / (expected - gain)
        state.stride = clamp(retreat, SHORTEST_RETREAT, LONGEST_RETREAT) * state.share


@inlined
def _slope_there(state: State) -> float:
    """The function's slope along the step, at its end."""
    return -state.share * inner(state.descent, state.there.gradient)


@inlined
def _find_descent(state: State) -> tuple[float, float]:
    """The inverse Hessian times the gradient. Returns their product, and the largest entry."""
    here, descent, dots, weights = state.here, state.descent, state.dots, state.weights
    s, y, columns = head(state.s, MEMORY), head(state.y, MEMORY), _columns(state)
    inner_products(s, here.gradient, dots)
    combine(columns, dots, weights)
    combine(y, weights, descent)
    for b in blocks(descent):
        descent[b] = (here.gradient[b] - descent[b]) * (state.scale * here.compliance[b])
    inner_products(y, descent, dots)
    for b in blocks(dots):
        dots[b] = state.sy[b] * weights[b] - dots[b]
    inner_products(columns, dots, weights)
    correction, decrease, longest = state.there.point, 0.0, 0.0
    combine(s, weights, correction)
    for b in blocks(descent):
        descent[b] += correction[b]
        decrease += descent[b] * here.gradient[b]
        longest = maximum(absolute(descent[b]), longest)
    return abs(total(decrease)), largest(longest)


@inlined
def _columns(state: State) -> SmallRealRows:
    return head(state.columns, MEMORY)


@inlined
def _forget(state: State) -> None:
    """Drop the oldest pair, whose place the newest will take."""
    for pair in range(MEMORY):
        put(state.columns[pair], state.newest, 0.0)
    fill(state.columns[state.newest], 0.0)


@inlined
def _remember(state: State) -> None:
    """Make a pair of the step that was just accepted, if the function curves upwards along it."""
    here, there, newest, yy = state.here, state.there, state.newest, 0.0
    s, y = state.s[newest], state.y[newest]
    for b in blocks(s):
        s[b], y[b] = -state.share * state.descent[b], there.gradient[b] - here.gradient[b]
        yy += y[b] * y[b] * here.compliance[b]
    inner_products(head(state.s, MEMORY), y, state.dots)
    sy = state.dots[newest]
    usable = sy > LEAST_CURVATURE * state.expected + 1e-20
    if usable:
        combine(_columns(state), state.dots, state.weights)
        put(state.weights, newest, -1.0)
        scale(state.weights, -1 / sy, state.columns[newest])
        put(state.sy, newest, sy)
    state.scale = clamp(sy / total(yy) if usable else 2 * state.scale, LOWEST_SCALE, HIGHEST_SCALE)
