"""The usual figure for one realization in SciPy: five sum rates at each transmit power.

The continuous surface comes from L-BFGS-B. A grid starts from its rounding, and goes on by changing
elements for as long as that gains. For a fixed surface, only the K uplink powers are searched.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from benchmarks.peers import lbfgsb
from benchmarks.peers.joint_objective import rate_and_gradients, true_sum_rate
from benchmarks.peers.realization import Array, Realization

CURVES = ("Continuous", "2 bits", "1 bit", "Random phases", "No surface")
# The share of the rate that a change on the grid must gain. It is the tolerance of L-BFGS-B.
_LEAST_GAIN = 1e-5


def use_one_thread() -> None:
    """For each process of a pool that has a process for each core."""
    threadpool_limits(1)


def curves(realization: Realization, random_x: Array, powers: Array) -> Array:
    """The rates (power, curve) in bit/s/Hz. `realization` is whitened to a power of 1."""
    rates, weights = [], realization.weights
    for root in np.sqrt(powers):
        scaled = replace(realization, g=root * realization.g, d=root * realization.d)
        # One start for each user. Another adds under 0.1 %, and a single one loses up to 5 %.
        best = lbfgsb.best_for_sum_rate(scaled, len(weights))
        designs = [(best.h, best.others)]
        designs += [_on_grid(scaled, best.x, best.others, bits) for bits in (2, 1)]
        designs += [
            (h, _best_amplitudes(h, weights)) for h in (scaled.effective(random_x), scaled.d)
        ]
        rates.append([true_sum_rate(h, weights, amplitudes) for h, amplitudes in designs])
    return np.array(rates)


def _amplitudes(h: Array, weights: Array, start: Array) -> tuple[float, Array]:
    """The rate in nat and the uplink amplitudes at the local optimum next to `start`."""

    def cost(free: Array) -> tuple[float, Array]:
        rate, _, in_free, _ = lbfgsb.rate_along(h, weights, free, 1.0)
        return -np.log(rate), -in_free / rate

    end = minimize(cost, start / np.linalg.norm(start), jac=True, method="L-BFGS-B", tol=1e-5)
    return np.exp(-end.fun), end.x / np.linalg.norm(end.x)


def _best_amplitudes(h: Array, weights: Array) -> Array:
    """The better of the ascent from equal powers and the best user alone, which needs no search."""
    rate, shared = _amplitudes(h, weights, np.ones(len(h)))
    alone = weights * np.log1p(np.linalg.norm(h, axis=1) ** 2)
    return shared if rate > alone.max() else np.eye(len(h))[alone.argmax()]


def _on_grid(realization: Realization, x: Array, free: Array, bits: int) -> tuple[Array, Array]:
    """The channels and the uplink amplitudes of a surface on the grid, from a continuous one."""
    weights, step = realization.weights, 2 * np.pi / 2**bits
    x, amplitudes = np.exp(1j * step * np.round(np.angle(x) / step)), free / np.linalg.norm(free)
    turns = np.exp(1j * step * np.arange(1, 2**bits))
    # What a unit of each element adds to the channels, (N, K, M).
    paths = realization.g.T[:, :, None] * realization.f.conj()[:, None]
    while True:
        h = realization.effective(x)
        rate = rate_and_gradients(h, weights, amplitudes)[0]
        # Every change of one element at once, (turn, element, K, M).
        trials = amplitudes[:, None] * (h + np.outer(turns - 1, x)[..., None, None] * paths)
        errors = np.linalg.inv(np.eye(len(h)) + trials.conj() @ trials.mT).diagonal(0, -2, -1).real
        rates = -np.log(errors) @ weights
        gaining = rates.max(0) > rate * (1 + _LEAST_GAIN)
        if not gaining.any():
            return h, _amplitudes(h, weights, amplitudes)[1]
        # All the changes that gain alone, if together they beat the best one.
        best_turns = turns[rates.argmax(0)]
        together = x * np.where(gaining, best_turns, 1)
        if (
            rate_and_gradients(realization.effective(together), weights, amplitudes)[0]
            > rates.max()
        ):
            x = together
        else:
            element = rates.max(0).argmax()
            x[element] *= best_turns[element]
