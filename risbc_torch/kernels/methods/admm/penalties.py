"""The scale-free penalties, and their updates where a run stalls: `admm.penalties`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import SmallReals, Vector, blocks, four, positions
from risbc_torch.kernels.language.lanes import (
    abs2,
    conj,
    from_parts,
    imag,
    maximum,
    real,
    real_product,
    sqrt,
    total,
    where,
)
from risbc_torch.kernels.language.records import is_set
from risbc_torch.kernels.methods.admm.iteration import Model, Penalties, State, find_images
from risbc_torch.kernels.methods.admm.updates import project, root, set_product
from risbc_torch.kernels.methods.admm.x_step import normals
from risbc_torch.kernels.model.channel_map import cross_terms, total_adjoint
from risbc_torch.kernels.numerics.anderson import empty
from risbc_torch.kernels.numerics.linalg import copy, fill, norm2, put, scale, squared
from risbc_torch.kernels.numerics.precision import DOUBLE_TINY, SINGLE_TINY
from risbc_torch.kernels.numerics.qcqp_fast import factor, linearized_multiplier
from risbc_torch.kernels.numerics.tensors import phase
from risbc_torch.kernels.search.batch import Realization, element_gains
from risbc_torch.methods.admm.penalties import (
    DIVERGED,
    DRIFT,
    GROWTH,
    LEAST_CURVATURE,
    LEAST_METRIC,
    LEAST_SHARE,
    MOST_GROWTH,
    ON_CIRCLE,
    PATIENCE,
    POWER_STEPS,
    SECOND_PENALTY,
    TRUSTED_GROWTH,
    UNSETTLED,
)


@compiled
def make_model(one: Realization, weights: SmallReals, model: Model) -> None:
    """The constants of a realization, for the weights of the objective."""
    metric, length, sizes = model.metric, len(model.metric), 0.0
    for user in range(2):
        model.snr[user], model.weights[user] = one.snr[user], weights[user] * one.snr[user]
    set_product(model.product, one.snr[0], one.snr[1], 1.0)
    whole = max(model.weights[0] + model.weights[1], DOUBLE_TINY)
    for user in range(2):
        share = model.weights[user] / whole + LEAST_SHARE if model.linear else 1.0
        for element in range(length):
            metric[element] += share * _strength(one, user, element)
    for b in blocks(metric):
        metric[b] = sqrt(metric[b])
        sizes += metric[b]
    mean = total(sizes) / length
    least = LEAST_METRIC * mean + SINGLE_TINY**0.5
    for b in blocks(metric):
        size, inside = (metric[b] + least) / (mean + least), positions(b) < length
        metric[b], model.inverse_metric[b] = where(inside, size, 0.0), where(inside, 1 / size, 0.0)
    for user in range(2):
        top = -1.0
        for element in range(length):
            strength = _strength(one, user, element) * model.inverse_metric[element]
            if strength > top:
                model.strongest[user], top = element, strength
    if not model.linear:
        _find_gram(model)


@inlined
def _strength(one: Realization, user: int, element: int) -> float:
    """The squared norm of a column of E_k."""
    gains = element_gains(one, user)
    if element == len(gains):
        return norm2(one.exact.d[user])
    return gains[element] * squared(one.exact.g[user, element])


@inlined
def _find_gram(model: Model) -> None:
    links, x = model.links, model.x
    for user in range(2):
        g = links.g[user]
        for antenna in range(len(model.h[0])):
            for b in blocks(g):
                x[b] = conj(g[b]) * links.f[0, antenna, b] * model.inverse_metric[b]
            put(x, len(g), links.d[user, antenna].conjugate() * model.inverse_metric[len(g)])
            find_images(links, x, model.h)
            for half in range(2):
                copy(model.h[half], model.gram[2 * half + user, antenna])


@compiled
def _slopes(model: Model, first_gain: float, second_gain: float) -> tuple[float, float]:
    """The objective's slope in each gain."""
    _, first, second = root(model.product, first_gain, second_gain)
    return (model.weights[0], model.weights[1]) if model.linear else (first, second)


@compiled
def tune(model: Model, first_gain: float, second_gain: float, penalties: Penalties) -> None:
    """Set ρ = growth · penalty · λmax of the objective's curvature at these gains."""
    first, second = _slopes(model, first_gain, second_gain)
    first, second = max(first, DOUBLE_TINY**0.5), max(second, DOUBLE_TINY**0.5)
    whole, growth, response = first + second, penalties.growth, penalties.response
    largest = max(_largest_eigenvalue(model, first / whole, second / whole), LEAST_CURVATURE)
    unit = penalties.unit = 2 / (whole * model.penalty * growth * largest)
    penalties.first_slope, penalties.second_slope = first, second
    response.first, response.second = first * unit, second * unit
    if not model.linear:
        response.second = -SECOND_PENALTY / 2 * growth * max(second * unit, LEAST_CURVATURE)
        set_product(penalties.product, model.snr[0], model.snr[1], unit)
        factor(model.gram, response, model.h, model.links.stop)


@inlined
def _largest_eigenvalue(model: Model, first: float, second: float) -> float:
    """λmax of first · E₁ᴴE₁ + second · E₂ᴴE₂ over the metric, by two power iterations."""
    x, h, largest = model.x, model.h, 0.0
    for user in range(2):
        fill(x, 0.0)
        put(x, model.strongest[user], 1.0)
        before = after = 0.0
        for _ in range(POWER_STEPS):
            find_images(model.links, x, h)
            scale(h[0], first, h[0])
            scale(h[1], second, h[1])
            total_adjoint(model.links, h, x)
            squares = 0.0
            for b in blocks(x):
                squares += abs2(x[b]) * model.inverse_metric[b]
                x[b] *= model.inverse_metric[b]
            before, after = after, total(squares)
        largest = max(largest, after / max(before, SINGLE_TINY**0.8))
    return math.sqrt(largest)


@compiled
def first_state(model: Model, penalties: Penalties, state: State) -> None:
    """Set out from `state.checkpoint`, with the multipliers that come closest to holding it."""
    y, h, terms, gradient = state.y, model.h, model.terms, model.move
    copy(state.checkpoint, y)
    find_images(model.links, y, h)
    cross_terms(model.links, h, terms)
    state.first_gain, state.second_gain = norm2(h[0]), norm2(h[1])
    first, second = _slopes(model, state.first_gain, state.second_gain)
    first, second = first * penalties.unit, second * penalties.unit
    for b in blocks(y):
        gradient[b] = first * terms[0, 0, b] + second * terms[1, 1, b]
    multiplier = _nearest_multiplier(model, y, gradient)
    for b in blocks(y):
        reaction = multiplier.conjugate() * terms[0, 1, b] + multiplier * terms[1, 0, b]
        outward = maximum(real_product(y[b], gradient[b] - reaction) * model.inverse_metric[b], 0.0)
        outward = where(outward > 1.0, 1.0, outward)
        state.point[b] = y[b] * (1 + where(abs2(y[b]) > ON_CIRCLE, outward, 0.0))
    for tile in range(0 if model.linear else (len(h[0]) + 3) >> 2):
        z = state.point[four(model.z_at + 4 * tile)] = h[1, four(4 * tile)]
        state.point[four(model.dual_at + 4 * tile)] = second / penalties.response.second * z
    state.residual, state.merit = 1.0, 0.0
    _forget_progress(state)
    empty(state.memory)


@inlined
def _nearest_multiplier(model: Model, y: Vector, gradient: Vector) -> complex:
    """The ν that leaves least of the gradient along the moves open to y: `lagrangian_gradient`."""
    first = mixed = second = misses = 0.0
    for b in blocks(y):
        along, across = normals(model.terms[0, 1, b], model.terms[1, 0, b])
        back, inside = conj(phase(y[b])), abs2(y[b]) < ON_CIRCLE
        along, across, turned = along * back, across * back, gradient[b] * back
        along = from_parts(where(inside, real(along), 0.0), imag(along))
        across = from_parts(where(inside, real(across), 0.0), imag(across))
        first += abs2(along)
        mixed += real_product(along, across)
        second += abs2(across)
        misses += from_parts(real_product(along, turned), real_product(across, turned))
    multiplier = linearized_multiplier(total(first), total(mixed), total(second), total(misses))
    return multiplier if math.isfinite(squared(multiplier)) else 0j


@inlined
def _forget_progress(state: State) -> None:
    state.least_residual = state.least_merit = math.inf
    state.idle = state.memory.age = 0


@compiled
def review(model: Model, penalties: Penalties, state: State, checks: int) -> bool:
    """Raise ρ if the run has stalled or diverged, and follow Algorithm 2's slopes.

    Returns whether the run goes on. One that is given up ends at its last check.
    """
    lost = not state.residual < DIVERGED
    idle = state.residual >= state.least_residual and state.merit >= state.least_merit
    state.idle = state.idle + 1 if idle else 0
    trusted = state.residual < UNSETTLED and penalties.growth <= TRUSTED_GROWTH
    due = stalled = lost or state.idle >= (PATIENCE if trusted else 1)
    if not model.linear and not checks & (checks - 1):
        first, second = _slopes(model, state.first_gain, state.second_gain)
        first, second = first / penalties.first_slope, second / penalties.second_slope
        due |= max(first, second) > DRIFT or min(first, second) < 1 / DRIFT
    state.least_residual = min(state.least_residual, state.residual)
    state.least_merit = min(state.least_merit, state.merit)
    penalties.growth *= GROWTH if stalled else 1.0
    if penalties.growth > MOST_GROWTH or is_set(model.links.stop):
        copy(state.checkpoint, state.y)
        return False
    if lost:
        first_state(model, penalties, state)
    copy(state.y, state.checkpoint)
    if due:
        _retune(model, penalties, state)
    return True


@inlined
def _retune(model: Model, penalties: Penalties, state: State) -> None:
    """New penalties, and the point with the same y, z and multipliers under them."""
    point, unit, coupling = state.point, penalties.unit, penalties.response.second
    tune(model, state.first_gain, state.second_gain, penalties)
    ratio = penalties.unit / unit
    for b in blocks(state.y):
        y = project(point[b], b, len(state.y) - 1)
        point[b] = y + (point[b] - y) * ratio
    for tile in range(0 if model.linear else (len(model.h[0]) + 3) >> 2):
        point[four(model.dual_at + 4 * tile)] *= ratio * coupling / penalties.response.second
    _forget_progress(state)
