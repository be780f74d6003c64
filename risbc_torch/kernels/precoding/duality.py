"""The losses of the sum rate and of the energy efficiency: `precoding.duality`, and its use in
`problems.energy_efficiency`.

The variables are the levels t, with uplink powers q_k ∝ sinh² t_k. For the efficiency one more
follows: u, with which a share 1 / cosh² u of the power is spent.
"""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import ExactReals, SmallMatrix, SmallReals, blocks
from risbc_torch.kernels.language.lanes import real, real_product, total, where
from risbc_torch.kernels.numerics.linalg import (
    add_scaled,
    clamp,
    copy,
    inner,
    norm2,
    normalize,
    scale,
)
from risbc_torch.kernels.numerics.tensors import logarithm
from risbc_torch.kernels.precoding.loss import EFFICIENCY, Loss, price_demands, spent
from risbc_torch.kernels.precoding.uplink import (
    Trials,
    downlink,
    invert_covariance,
    invert_trials,
    pull_on_signals,
)
from risbc_torch.kernels.precoding.zero_forcing import greedy_users
from risbc_torch.precoding.duality import (
    CURVATURE_FACTOR,
    IDLE_LEVEL,
    IDLE_RATE,
    NEW_DIRECTION,
    PREFERENCE,
    SHARE_OF_OTHERS,
    SILENT_LEVEL,
)


@inlined
def _find_amplitudes(loss: Loss, power: float) -> None:
    squares = 1e-300
    for k in range(len(loss.h)):
        rise = 0.5 * math.exp(loss.variables[k])
        loss.amplitudes[k], loss.stretch[k] = rise - 0.25 / rise, rise + 0.25 / rise
        squares += loss.amplitudes[k] * loss.amplitudes[k]
    factor = math.sqrt(power / squares)
    for k in range(len(loss.h)):
        loss.amplitudes[k] *= factor
        loss.stretch[k] *= factor


@inlined
def _invert(loss: Loss, power: float) -> None:
    """Z for the loss's channels and levels."""
    _find_amplitudes(loss, power)
    for k in range(len(loss.h)):
        scale(loss.h[k], loss.amplitudes[k], loss.uplink.signals[k])
    invert_covariance(loss.uplink)


@inlined
def _weighted_rate(loss: Loss) -> float:
    """Find the `rates`, and return their weighted sum."""
    weighted = 0.0
    for k in range(len(loss.h)):
        loss.rates[k] = -math.log(loss.uplink.inverse[k, k].real)
        weighted += loss.weights[k] * loss.rates[k]
    return weighted


@inlined
def _of_rates(loss: Loss, weighted: float, power: float) -> tuple[float, float]:
    """The loss at a weighted sum of the rates, and how fast it falls with that."""
    if loss.kind == EFFICIENCY:
        return math.log((power + loss.overhead) / (weighted + 1e-30)), 1 / (weighted + 1e-30)
    # The common SINR that has the same weighted sum.
    common = math.exp(weighted * (1 / loss.total_weight)) - 1 + 1e-30
    return -math.log(common), (1 + common) / (common * loss.total_weight)


@inlined
def _priced(loss: Loss, weighted: float, power: float) -> float:
    value, slope = _of_rates(loss, weighted, power)
    return value + price_demands(loss, slope) if loss.multipliers.penalty else value


@compiled
def rate_loss(loss: Loss) -> float:
    """The loss, along with the users' `rates`."""
    power = spent(loss)
    _invert(loss, power)
    return _priced(loss, _weighted_rate(loss), power)


@compiled
def trial_losses(loss: Loss, trials: Trials, values: ExactReals, stop: int) -> None:
    """The loss of each trial that may be the best, with the variables of the last evaluation."""
    users, power, z, highest, best = len(loss.h), spent(loss), trials.inverse, -math.inf, 0
    invert_trials(trials, loss.amplitudes, stop)
    for b in blocks(values):
        weighted = 0.0
        for k in range(users):
            error = real(z[k * users + k, b])
            weighted -= loss.weights[k] * where(error > 1e-300, logarithm(error), math.nan)
        values[b] = weighted
    for trial in range(len(values)):
        rate, values[trial] = values[trial], math.inf
        if loss.multipliers.penalty:
            for k in range(users):
                loss.uplink.inverse[k, k] = z[k * users + k, trial].real
            values[trial] = _priced(loss, rate, power)
        highest, best = (rate, trial) if rate > highest else (highest, best)
    if not loss.multipliers.penalty:
        values[best] = _of_rates(loss, highest, power)[0]


@compiled
def differentiate_rates(loss: Loss) -> float:
    """The loss, with its gradient in the variables and its pull on h."""
    users, power, curvature, earned = len(loss.h), spent(loss), 0.0, 0.0
    _invert(loss, power)
    (value, slope), weights = _of_rates(loss, _weighted_rate(loss), power), loss.weights
    if loss.multipliers.penalty:
        value += price_demands(loss, slope)
        slope, weights = 1.0, loss.slopes
    pull_on_signals(loss.uplink, weights, loss.pull)
    for k in range(users):
        pull, gain = loss.pull[k], 0.0
        for b in blocks(pull):
            gain += real_product(pull[b], loss.h[k, b])
            pull[b] *= slope * loss.amplitudes[k]
        loss.gradient[k] = slope * total(gain)
        earned += loss.gradient[k] * loss.amplitudes[k]
        curvature += slope * weights[k] * (1 - loss.uplink.inverse[k, k].real)
    price, compliance = earned / power, 1 / (CURVATURE_FACTOR * curvature + 1e-12)
    for k in range(users):
        loss.gradient[k] = (price * loss.amplitudes[k] - loss.gradient[k]) * loss.stretch[k]
        loss.compliance[k] = compliance
    if loss.kind == EFFICIENCY:
        cost = 2 * power / (power + loss.overhead)
        loss.gradient[users] = math.tanh(loss.variables[users]) * (earned - cost)
        loss.compliance[users] = 1 / (abs(earned) + 1e-12)
    return value


@compiled
def _typical_gain(loss: Loss) -> float:
    """The SNR of a stream when the whole power is shared out evenly."""
    users, gains = len(loss.h), 0.0
    for k in range(users):
        gains += norm2(loss.h[k])
    return gains / (users * min(users, len(loss.h[0])))


@compiled
def level_of(loss: Loss, share: float) -> float:
    """The level of a user with this share of a typical user's power."""
    return math.asinh(math.sqrt(share * max(spent(loss) * _typical_gain(loss), 1.0)))


@compiled
def first_power(loss: Loss) -> None:
    """For the efficiency, u near the optimum of equal streams, and with room for the demands."""
    if loss.kind == EFFICIENCY:
        gain = max(_typical_gain(loss), 1e-200)
        z, needed = loss.overhead * gain, 0.0
        for k in range(len(loss.h)):
            needed += loss.demands[k] / max(norm2(loss.h[k]), 1e-200)
        share = (math.sqrt(2 * z) + z / math.log(math.e + z)) / gain
        share = clamp(max(share, 2 * needed), 1e-100, 1.0)
        loss.variables[len(loss.h)] = max(math.acosh(1 / math.sqrt(share)), IDLE_LEVEL)


@compiled
def first_levels(loss: Loss, favoured: int) -> None:
    """Admit users greedily while their channel adds a new direction; `favoured` may be none."""
    first_power(loss)
    h, residual, axis, users = loss.h, loss.uplink.signals, loss.pull[0], len(loss.h)
    full, power = level_of(loss, 1.0), spent(loss)
    others = level_of(loss, SHARE_OF_OTHERS) if 0 <= favoured < users else full
    for k in range(users):
        copy(h[k], residual[k])
        loss.variables[k] = (full if k == favoured else others) if loss.demands[k] else IDLE_LEVEL
    streams = min(users, len(axis))
    for _ in range(streams):
        top, best = 0.0, 0
        for k in range(users):
            fresh = norm2(residual[k])
            if fresh > NEW_DIRECTION * norm2(h[k]):
                bonus = 1 + PREFERENCE if k == favoured else 1.0
                score = bonus * loss.weights[k] * math.log1p(power * fresh)
                if score > top:
                    top, best = score, k
        if top == 0:
            break
        loss.variables[best] = full if best == favoured else others
        copy(residual[best], axis)
        normalize(axis)
        for k in range(users):
            add_scaled(axis, -inner(axis, residual[k]), residual[k])


@compiled
def fixed_start(loss: Loss, served: SmallReals, index: int) -> None:
    """In favour of each user, and of none; each user alone; then the set for zero forcing."""
    users = len(served)
    if index <= users:
        first_levels(loss, index)
        return
    first_power(loss)
    for k in range(users):
        served[k] = k == index - users - 1
    if index > 2 * users:
        greedy_users(loss, served)
    level = level_of(loss, 1.0)
    for k in range(users):
        loss.variables[k] = level if served[k] or loss.demands[k] else SILENT_LEVEL


@compiled
def rate_precoders(loss: Loss, h: SmallMatrix, precoders: SmallMatrix, stop: int) -> None:
    """Precoders for whitened h, from variables that were found for the loss's own channels."""
    highest = 0.0
    rate_loss(loss)
    for k in range(len(h)):
        highest = max(highest, loss.rates[k])
    for k in range(len(h)):
        # What is left of an idle user's power would rise above the noise along with the SNR.
        if loss.rates[k] < IDLE_RATE * highest and not loss.demands[k]:
            loss.variables[k] = 0.0
    _find_amplitudes(loss, spent(loss))
    downlink(loss.uplink, h, loss.amplitudes, precoders, stop)
