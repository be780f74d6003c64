"""SciPy's L-BFGS-B on each objective of the `joint` method, with analytic gradients.

As in `joint`, the precoders are exact or follow from K uplink powers. Every objective is a
logarithm, so that one tolerance is a relative one for all.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from benchmarks.peers import fixed_channel
from benchmarks.peers.joint_objective import rate_and_gradients, starts, true_sum_rate
from benchmarks.peers.realization import Array, Realization

# From the channels and the other variables to a logarithmic gain, and its gradients in both.
Gain = Callable[[Array, Array], tuple[float, Array, Array]]
_NOTHING = np.zeros(0)


class End(NamedTuple):
    """Where one ascent stopped."""

    gain: float
    x: Array
    h: Array
    others: Array


def sum_rate(realization: Realization, count: int) -> float:
    """The true weighted sum rate reached from `count` starts, in bit/s/Hz."""
    best = best_for_sum_rate(realization, count)
    return true_sum_rate(best.h, realization.weights, best.others)


def best_for_sum_rate(realization: Realization, count: int) -> End:
    """The best of `count` starts. Its other variables are a multiple of the uplink amplitudes."""

    def gain(h: Array, free: Array) -> tuple[float, Array, Array]:
        rate, in_h, in_free, _ = rate_along(h, realization.weights, free, 1.0)
        return np.log(rate), in_h / rate, in_free / rate

    ends = [_ascend(realization, gain, *start) for start in _rate_starts(realization, count)]
    return max(ends, key=lambda end: end.gain)


def efficiency(
    realization: Realization, count: int, amplifier_draw: float, static_power: float
) -> float:
    """In bit/J/Hz. `amplifier_draw` is the watts that the amplifier takes at the power cap."""
    unit = np.sqrt(len(realization.f))

    def gain(h: Array, others: Array) -> tuple[float, Array, Array]:
        power = np.exp(others[-1] / unit)
        rate, in_h, in_free, in_level = rate_along(h, realization.weights, others[:-1], power)
        drawn = amplifier_draw * power + static_power
        in_level = in_level / rate - amplifier_draw * power / drawn
        return np.log(rate / drawn), in_h / rate, np.append(in_free / rate, in_level / unit)

    level = unit * np.log(min(1, static_power / amplifier_draw) / 2)
    ends = [
        _ascend(realization, gain, phases, np.append(free, level), (-20 * unit, 0))
        for phases, free in _rate_starts(realization, count)
    ]
    best = max(ends, key=lambda end: end.gain)
    power = np.exp(best.others[-1] / unit)
    rate = true_sum_rate(np.sqrt(power) * best.h, realization.weights, best.others[:-1])
    return rate / (amplifier_draw * power + static_power)


def least_power(realization: Realization, count: int, targets: Array) -> float:
    """The power that meets the SINR targets, in the unit that the realization is whitened to."""
    return float(np.exp(-_best(realization, count, fixed_channel.Uplink(targets).least_power)))


def max_min_sinr(realization: Realization, count: int) -> float:
    """The least SINR over its weight."""
    return float(
        np.exp(_best(realization, count, fixed_channel.Uplink(realization.weights).balance))
    )


def capacity(realization: Realization, count: int) -> float:
    """In bit/s/Hz."""
    return float(np.exp(_best(realization, count, fixed_channel.capacity)) / np.log(2))


def _best(
    realization: Realization, count: int, inner: Callable[[Array], tuple[float, Array]]
) -> float:
    """The highest gain of an objective whose only variables are the phases."""
    return max(
        _ascend(realization, lambda h, _: (*inner(h), _NOTHING), phases, _NOTHING).gain
        for phases in starts(realization, count)
    )


def _rate_starts(realization: Realization, count: int) -> Iterator[tuple[Array, Array]]:
    """Phases and uplink amplitudes. A start that is aligned with a user also favours it."""
    users, elements = realization.g.shape
    for index, phases in enumerate(starts(realization, count)):
        free = 1 + 4 * (np.arange(users) == index)
        # Amplitudes of length √N have about the curvature of the phases.
        yield phases, free * np.sqrt(elements / (free @ free))


def rate_along(
    h: Array, weights: Array, free: Array, power: float
) -> tuple[float, Array, Array, float]:
    """The rate at uplink amplitudes along `free`, and its slopes in h, `free` and log `power`."""
    scale = np.sqrt(power / (free @ free))
    rate, in_h, in_amplitudes = rate_and_gradients(h, weights, scale * free)
    outward = scale * (free @ in_amplitudes)
    return rate, in_h, scale * in_amplitudes - free * (outward / (free @ free)), outward / 2


def _ascend(
    realization: Realization,
    gain: Gain,
    phases: Array,
    others: Array,
    last_range: tuple[float, float] | None = None,
) -> End:
    count = len(phases)

    def cost(variables: Array) -> tuple[float, Array]:
        x = np.exp(1j * variables[:count])
        value, in_h, in_others = gain(realization.effective(x), variables[count:])
        in_phases = (x.conj() * realization.adjoint(in_h).sum(0)).imag
        return -value, -np.concatenate([in_phases, in_others])

    start = np.concatenate([phases, others])
    bounds = last_range and [*[(None, None)] * (len(start) - 1), last_range]
    end = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-5)
    x = np.exp(1j * end.x[:count])
    return End(-end.fun, x, realization.effective(x), end.x[count:])
