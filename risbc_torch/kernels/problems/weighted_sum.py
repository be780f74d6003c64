"""The best of several precoders, and those that may meet demands which a search has missed.

This is `Objective.better`, and `problems.weighted_sum` for the sum rate.
"""

import math

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.arrays import SmallMatrix
from risbc_torch.kernels.language.records import Arena, Record
from risbc_torch.kernels.numerics.linalg import copy_rows, inner, norm2, scale, squared
from risbc_torch.kernels.precoding.loss import EFFICIENCY, Loss
from risbc_torch.kernels.precoding.uplink import receivers
from risbc_torch.kernels.precoding.water_filling import water_fill
from risbc_torch.kernels.search.batch import Realization, measure
from risbc_torch.problems.objective import LEAST_IMPROVEMENT, TOLERANCE

# MMSE beams force zeros to the last digit at this amplitude, and survive dependent channels.
_FORCING_AMPLITUDE = 1e9


class Choice(Record):
    """The best precoders so far, if there are `any`."""

    any: bool
    precoders: SmallMatrix
    value: float  # the objective, up to a factor
    meets_demands: bool
    converged: bool
    iterations: int


def new_choice(arena: Arena, users: int, antennas: int) -> Choice:
    """Room for the precoders."""
    return Choice(arena, precoders=(users, antennas))


@compiled
def consider(choice: Choice, loss: Loss, one: Realization, converged: bool, steps: int) -> None:
    """Keep the realization's precoders if they are the first, or improve on the best."""
    value, spent, meets = 0.0, 0.0, True
    measure(one)
    for k in range(len(one.h)):
        value += loss.weights[k] * math.log1p(one.sinr[k])
        spent += norm2(one.precoders[k])
        meets &= one.sinr[k] >= loss.demands[k] * (1 - TOLERANCE)
    if loss.kind == EFFICIENCY:
        value /= spent + loss.overhead + 1e-200
    gains = value - choice.value > LEAST_IMPROVEMENT * choice.value
    if not choice.any or (meets and (gains or not choice.meets_demands)):
        copy_rows(one.precoders, choice.precoders)
        choice.any, choice.value, choice.meets_demands = True, value, meets
        choice.converged, choice.iterations = converged, steps


@compiled
def force_zeros(loss: Loss, one: Realization) -> None:
    """Give the realization the zero-forcing beams, with the best powers that meet the demands."""
    users, gains, powers, needed = len(one.h), loss.rates, loss.slopes, 0.0
    for k in range(users):
        gain = norm2(one.h[k])
        loss.amplitudes[k] = _FORCING_AMPLITUDE / math.sqrt(gain) if gain > 1e-250 else 0.0
    receivers(loss.uplink, one.h, loss.amplitudes, one.precoders)
    for k in range(users):
        gains[k] = max(squared(inner(one.h[k], one.precoders[k])), 1e-77)
        powers[k] = loss.demands[k] / gains[k]
        needed += powers[k]
    scale(powers, 1 / max(needed, 1.0), powers)
    water_fill(gains, loss.weights, max(1 - needed, 0.0), loss.stretch, powers)
    for k in range(users):
        scale(one.precoders[k], math.sqrt(powers[k]), one.precoders[k])
