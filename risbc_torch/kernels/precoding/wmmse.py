"""The weighted MMSE iteration, each step followed by one on the powers: `precoding.wmmse`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    SmallMatrix,
    SmallRealRows,
    SmallReals,
    SmallVector,
    blocks,
)
from risbc_torch.kernels.language.lanes import abs2, maximum, sqrt, total, where
from risbc_torch.kernels.language.records import Arena, Record, few, is_set
from risbc_torch.kernels.numerics.linalg import (
    clamp,
    combine,
    copy,
    fill,
    inner,
    inner_products,
    norm2,
    normalize,
    put,
    scale,
)
from risbc_torch.kernels.precoding.loss import Loss, is_small
from risbc_torch.kernels.precoding.uplink import invert_covariance, ridge_solve
from risbc_torch.kernels.precoding.zero_forcing import greedy_users
from risbc_torch.precoding.wmmse import BOLDEST, LONGEST_STRIDE, SEED_SHARE, TOLERANCE
from risbc_torch.precoding.zero_forcing import LEAST_RIDGE

_TINY = 1e-300
# With the inverse of the Gram matrix a beam leaks up to SNR³ · ε², which up to here is under 1e-10.
_HIGHEST_INVERTED_SNR = 1e7
# A run whose SINRs are within this share of an earlier run's optimum is bound for that optimum.
_SAME_SINRS = 0.01


class Wmmse(Record):
    """A run for a loss's channels and weights. Precoder j is √powers_j times its row of `beams`."""

    beams: SmallMatrix
    powers: SmallReals
    precoders: SmallMatrix
    sizes: SmallReals  # the squared norms of the beams
    prices: SmallReals
    aims: SmallVector
    signal: SmallVector  # h_kᴴ times its own row of `beams`
    leaked: SmallRealRows  # the power of row j at another user k, at [j, k]
    received: SmallVector
    disturbance: SmallReals  # noise and interference, for the last powers that were tried
    sinr: SmallReals
    ratios: SmallReals  # what each beam's power earns over what it costs
    bold: SmallReals
    optimum: SmallReals  # the SINRs at which the run before has converged
    strongest: float  # of the gains
    least_ridge: float  # relative to a user's gain
    stride: float
    converged: bool
    iterations: int


def new_wmmse(arena: Arena, users: int, antennas: int) -> Wmmse:
    """Room for a run."""
    rows = "powers sizes prices aims signal received disturbance sinr ratios bold optimum"
    return Wmmse(
        arena,
        **dict.fromkeys(rows.split(), users),
        **dict.fromkeys(("beams", "precoders"), (users, antennas)),
        leaked=(users, users),
    )


@compiled
def run_wmmse(loss: Loss, run: Wmmse, greedy: bool, max_iterations: int, stop: int) -> bool:
    """Find `precoders`, from regularized zero forcing to all users or to a `greedy` choice.

    The greedy run must come second. It returns False if it would only end where the first has.

    Above 140 dB, torch's least ridge steers a run on similar channels and then holds it back. So it
    applies to the first half of the steps, and the run ends at the same optimum or beyond it.
    """
    run.least_ridge, follows = LEAST_RIDGE, greedy and run.converged
    copy(run.sinr, run.optimum)
    _begin(loss, run, greedy)
    residual, run.iterations, run.stride = math.inf, 0, 2.0
    while residual > TOLERANCE and run.iterations < max_iterations and not is_set(stop):
        residual = _step(few(loss), few(run)) if is_small(loss) else _step(loss, run)
        run.iterations += 1
        if follows and residual < _SAME_SINRS and _has_arrived(run):
            return False
        pauses = residual <= TOLERANCE or 2 * run.iterations >= max_iterations
        if pauses and run.least_ridge * run.strongest > 1:
            residual, run.least_ridge = math.inf, 0.0
    run.converged = residual <= TOLERANCE
    return True


@inlined
def _has_arrived(run: Wmmse) -> bool:
    """A silent user's SINR is compared with the noise, or with the best user's if that is lower."""
    highest, same = 0.0, True
    for k in range(len(run.sinr)):
        highest = max(highest, run.optimum[k])
    for k in range(len(run.sinr)):
        size = run.optimum[k] + _SAME_SINRS * min(highest, 1.0)
        same &= abs(run.sinr[k] - run.optimum[k]) <= _SAME_SINRS * size
    return same


@compiled
def _begin(loss: Loss, run: Wmmse, greedy: bool) -> None:
    users, shares, strongest, whole = len(loss.h), run.powers, 0.0, _TINY
    for k in range(users):
        strongest = max(strongest, norm2(loss.h[k]))
        shares[k] = run.aims[k] = 1.0
    run.strongest = strongest
    if greedy:
        greedy_users(loss, shares)
    for k in range(users):
        shares[k] = max(shares[k], SEED_SHARE / (1 + strongest)) if loss.weights[k] > 0 else 0.0
        whole += shares[k]
    scale(shares, 1 / whole, run.prices)
    _aim(loss, run)
    for k in range(users):
        normalize(run.beams[k])
    _receive(loss, run)
    _spend_all(run, shares)
    _try_powers(run, shares)
    for k in range(users):
        scale(run.beams[k], math.sqrt(shares[k]), run.precoders[k])


@compiled
def _step(loss: Loss, run: Wmmse) -> float:
    """Update the beams, and then the powers. Returns how far they were from stationary."""
    powers, ratios, bold, whole = run.powers, run.ratios, run.bold, 0.0
    for b in blocks(powers):
        # The precoder aims at the inverse of the MMSE receiver.
        signal = run.signal[b] * sqrt(powers[b])
        power, disturbance, sinr = abs2(signal), run.disturbance[b], run.sinr[b]
        run.aims[b] = signal * ((power + disturbance) / maximum(power, 1e-154))
        run.prices[b] = loss.weights[b] * sinr / (disturbance * (1 + sinr))
        whole += run.prices[b]
    scale(run.prices, 1 / max(total(whole), _TINY), run.prices)
    _aim(loss, run)
    _receive(loss, run)
    fill(powers, 1.0)
    _spend_all(run, powers)
    _find_ratios(loss, run)
    # A starved user that would gain from more power counts however little it has.
    growth, moved = 0.0, 0.0
    for k in range(len(powers)):
        growth = max(growth, ratios[k] - 1 if run.sizes[k] > 0 else 0.0)
        factor = math.exp(run.stride * math.log(ratios[k]))
        put(bold, k, clamp(factor, 1 / BOLDEST**2, BOLDEST**2))
    _spend_all(run, bold)
    _spend_all(run, ratios)
    better = _gain_of_bold(loss, run) >= 0
    run.stride = clamp(2 * run.stride if better else run.stride / 4, 2.0, LONGEST_STRIDE)
    copy(bold if better else ratios, powers)
    if not better:
        _try_powers(run, powers)
    for k in range(len(powers)):
        plain, chosen = math.sqrt(ratios[k]), math.sqrt(powers[k])
        for b in blocks(run.beams[k]):
            moved += abs2(plain * run.beams[k, b] - run.precoders[k, b])
            run.precoders[k, b] = chosen * run.beams[k, b]
    return max(math.sqrt(total(moved)), growth)


@compiled
def _aim(loss: Loss, run: Wmmse) -> None:
    """The beams aims_j · prices_j · (I + Σ_k prices_k h_k h_kᴴ)⁻¹ h_j."""
    link, roots = loss.uplink, run.prices
    for b in blocks(roots):
        roots[b] = sqrt(roots[b])
    if run.strongest > _HIGHEST_INVERTED_SNR:
        for k in range(len(roots)):
            roots[k] = min(roots[k], 1 / math.sqrt(run.least_ridge * norm2(loss.h[k]) + _TINY))
        ridge_solve(link, loss.h, roots, run.beams)
    else:
        for k in range(len(roots)):
            scale(loss.h[k], roots[k], link.signals[k])
        invert_covariance(link)
        for k in range(len(roots)):
            combine(link.signals, link.inverse[k], run.beams[k])
    for k in range(len(roots)):
        scale(run.beams[k], roots[k] * run.aims[k], run.beams[k])


@compiled
def _receive(loss: Loss, run: Wmmse) -> None:
    for j in range(len(loss.h)):
        inner_products(loss.h, run.beams[j], run.received)
        put(run.sizes, j, norm2(run.beams[j]))
        for b in blocks(run.received):
            own = loss.uplink.identity[j, b] > 0.0
            run.leaked[j, b] = where(own, 0.0, abs2(run.received[b]))
            run.signal[b] = where(own, run.received[b], run.signal[b])


@inlined
def _spend_all(run: Wmmse, powers: SmallReals) -> None:
    spent = inner(powers, run.sizes)
    scale(powers, 1 / spent if spent > _TINY else 0.0, powers)


@inlined
def _try_powers(run: Wmmse, powers: SmallReals) -> None:
    combine(run.leaked, powers, run.disturbance)
    for b in blocks(powers):
        run.disturbance[b] += 1.0
        run.sinr[b] = powers[b] * abs2(run.signal[b]) / run.disturbance[b]


@inlined
def _find_ratios(loss: Loss, run: Wmmse) -> None:
    """They are 1 at a stationary point."""
    earned, costs, whole = run.ratios, run.bold, 0.0
    _try_powers(run, run.powers)
    for b in blocks(earned):
        earned[b] = loss.weights[b] * run.sinr[b] / (1 + run.sinr[b])
        run.prices[b] = earned[b] / run.disturbance[b]
        whole += run.prices[b]
    inner_products(run.leaked, run.prices, costs)
    for b in blocks(earned):
        earned[b] /= maximum(run.powers[b] * (costs[b] + total(whole) * run.sizes[b]), _TINY)


@inlined
def _gain_of_bold(loss: Loss, run: Wmmse) -> float:
    """How much higher the weighted sum rate is with the `bold` powers than with the `ratios`."""
    plain, gain = run.prices, 0.0
    _try_powers(run, run.ratios)
    copy(run.sinr, plain)
    _try_powers(run, run.bold)
    for k in range(len(plain)):
        gain += loss.weights[k] * math.log1p((run.sinr[k] - plain[k]) / (1 + plain[k]))
    return gain
