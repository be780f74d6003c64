"""SciPy's SLSQP on the two-user orthogonal models, with one start per user.

By default the variables are N phases and N moduli between 0 and 1: the problem as the paper states
it. Nearly every optimum has |θ| = 1, so `phases_only=True` loses little and is several times
faster. It is the strongest form of this peer.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from benchmarks.peers.realization import Array, Realization, gains, linear_sinrs, weighted_sinr_of

# From the two gains ‖h_k‖² to the objective and its slope in each gain.
Utility = Callable[[Array], tuple[float, Array]]
# Moduli count in small units, or long early steps reach orthogonality by shrinking a channel to 0.
_MODULUS_UNIT = 0.1


def weighted_sinr(
    realization: Realization, *, phases_only: bool = False, one_start: bool = False
) -> float:
    """The true weighted SINR reached on the paper's eq4. One start is at the larger weight."""
    weights = realization.weights

    def utility(gain: Array) -> tuple[float, Array]:
        return np.log(weights @ gain), weights / (weights @ gain)

    users = [int(weights.argmax())] if one_start else [0, 1]
    ends = [_run(realization, utility, user, phases_only) for user in users]
    return max(weighted_sinr_of(realization, x) for x in ends)


def sum_rate(realization: Realization, *, phases_only: bool = False) -> float:
    """The true weighted sum rate, in bit/s/Hz, reached on the orthogonal model."""
    weights = realization.weights

    def utility(gain: Array) -> tuple[float, Array]:
        powers = _water_fill(gain, weights)
        return weights @ np.log1p(powers * gain), weights * powers / (1 + powers * gain)

    ends = [_run(realization, utility, user, phases_only) for user in (0, 1)]
    return max(
        float(weights @ np.log2(1 + sinr))
        for h in map(realization.effective, ends)
        for sinr in linear_sinrs(h, _water_fill(gains(h), weights))
    )


def _water_fill(gain: Array, weights: Array) -> Array:
    level = (1 + 1 / gain[0] + 1 / gain[1]) / (weights[0] + weights[1])
    first = min(max(weights[0] * level - 1 / gain[0], 0.0), 1.0)
    return np.array([first, 1 - first])


def _run(realization: Realization, utility: Utility, user: int, phases_only: bool) -> Array:
    phases = realization.aligned(user)
    count = len(phases)
    # A logarithmic objective times N has curvature near 1 in each phase, as SLSQP first assumes.
    scale = count / 2
    overlap_scale = scale / np.sqrt(gains(realization.effective(np.exp(1j * phases))).prod())

    @lru_cache(maxsize=1)
    def point(key: bytes) -> tuple[Array, Array, Array]:
        variables = np.frombuffer(key)
        turn = np.exp(1j * variables[:count])
        x = turn if phases_only else turn * (variables[count:] * _MODULUS_UNIT)
        return x, turn, realization.effective(x)

    def in_variables(gradient: Array, x: Array, turn: Array) -> Array:
        # SLSQP's compiled core misreads a strided view such as `.imag`; stacking makes a copy.
        parts = [(x.conj() * gradient).imag]
        if not phases_only:
            parts.append(_MODULUS_UNIT * (turn.conj() * gradient).real)
        return np.hstack(parts)

    def cost(variables: Array) -> tuple[float, Array]:
        x, turn, h = point(variables.tobytes())
        value, slopes = utility(gains(h))
        return -scale * value, in_variables(-2 * scale * slopes @ realization.adjoint(h), x, turn)

    def overlap(variables: Array) -> Array:
        h = point(variables.tobytes())[2]
        value = overlap_scale * np.vdot(h[0], h[1])
        return np.array([value.real, value.imag])

    def overlap_jacobian(variables: Array) -> Array:
        x, turn, h = point(variables.tobytes())
        u, w = overlap_scale * realization.adjoint(h[::-1])
        return in_variables(np.array([u + w, 1j * (w - u)]), x, turn)

    result = minimize(
        cost,
        phases if phases_only else np.hstack([phases, np.full(count, 1 / _MODULUS_UNIT)]),
        jac=True,
        method="SLSQP",
        bounds=None if phases_only else [(None, None)] * count + [(0, 1 / _MODULUS_UNIT)] * count,
        constraints={"type": "eq", "fun": overlap, "jac": overlap_jacobian},
        options={"maxiter": 500, "ftol": 1e-6 * scale},
    )
    return point(result.x.tobytes())[0]
