"""The weighted MMSE iteration, for any number of users.

The noise is counted in proportion to the power spent, which gives the multiplier of the power
budget in closed form. WMMSE moves power between users by about 1/SINR per step, so a small gain
per step does not mean convergence. Each step is therefore followed by one on the powers alone,
which keeps the fixed points, and the stop test is on stationarity.

Sources: Shi, Razaviyayn, Luo and He, "An iteratively weighted MMSE approach to distributed
sum-utility maximization for a MIMO interfering broadcast channel" (2011), and for the closed form
Christensen, Agarwal, de Carvalho and Cioffi, "Weighted sum-rate maximization using weighted MMSE
for MIMO-BC beamforming design" (2008).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.tensors import abs2, choose, norm2, tiny, unit_rows
from risbc_torch.precoding.loss import MAX_ITERATIONS, Precoding
from risbc_torch.precoding.zero_forcing import greedy_users, regularized_inverse

TOLERANCE = 1e-7
# A user without power never gets any, so those left out of a start keep this share.
SEED_SHARE = 1e-3
# A bold step raises the power ratios to its stride, and changes no amplitude by more than BOLDEST.
LONGEST_STRIDE, BOLDEST = 1e6, 10.0


class Reception(NamedTuple):
    """What the users receive: h_kᴴw_k and SINR (..., K), |h_kᴴw_j|² for j ≠ k, noise plus those."""

    signal: Tensor
    sinr: Tensor
    leaked: Tensor
    disturbance: Tensor


def receive(effective: Tensor, precoders: Tensor) -> Reception:
    """Signal and interference for whitened rows (..., K, M)."""
    amplitudes = effective.conj() @ precoders.mT
    own = torch.eye(amplitudes.shape[-1], dtype=torch.bool, device=amplitudes.device)
    signal, leaked = amplitudes.diagonal(dim1=-2, dim2=-1), abs2(amplitudes).masked_fill(own, 0)
    disturbance = 1 + leaked.sum(-1)
    return Reception(signal, abs2(signal) / disturbance, leaked, disturbance)


def full_power(precoders: Tensor) -> Tensor:
    """Rows (..., K, M) scaled to a total power of 1."""
    return unit_rows(precoders.flatten(-2)).reshape(precoders.shape)


def regularized_start(effective: Tensor, shares: Tensor) -> Tensor:
    """Regularized zero forcing with powers in proportion to `shares` (B, K)."""
    shares = shares / shares.sum(-1, keepdim=True).clamp(min=tiny(shares))
    return full_power(unit_rows(regularized_inverse(effective, shares)) * shares.sqrt()[..., None])


def wmmse_step(effective: Tensor, precoders: Tensor, weights: Tensor) -> Tensor:
    """One update of the receivers, the MSE weights and the precoders."""
    got = receive(effective, precoders)
    prices = weights * got.sinr / (got.disturbance * (1 + got.sinr))
    prices = prices / prices.sum(-1, keepdim=True).clamp(min=tiny(prices))
    # The precoder aims at the inverse of the MMSE receiver.
    power = abs2(got.signal)
    aim = got.signal * ((power + got.disturbance) / power.clamp(min=tiny(power) ** 0.5))
    return full_power(regularized_inverse(effective, prices) * aim[..., None])


def best_of_starts(
    effective: Tensor, weights: Tensor, utility: Callable[[Tensor], Tensor], runs: Precoding
) -> Precoding:
    """The best run of each realization, from runs stacked start by start along the batch."""
    runs = Precoding(*(field.unflatten(0, (-1, len(effective))) for field in runs))
    winner = (weights * utility(sinr(effective, runs.precoders))).sum(-1).argmax(0)
    rows = torch.arange(len(effective), device=effective.device)
    return Precoding(*(field[winner, rows] for field in runs))


class _State(NamedTuple):
    precoders: Tensor
    stride: Tensor
    residual: Tensor


def wmmse(
    effective: Tensor,
    weights: Tensor,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> Precoding:
    """A stationary point of the weighted sum rate for whitened rows (B, K, M).

    It is the better of two runs from regularized zero forcing: to all users, and to a greedy
    choice of them.
    """
    users = effective.shape[1]

    def rate(channel: Tensor, precoders: Tensor) -> Tensor:
        return (weights * sinr(channel, precoders).log1p()).sum(-1)

    def step(channel: Tensor, state: _State) -> _State:
        precoders = wmmse_step(channel, state.precoders, weights)
        ratio = power_ratio(channel, precoders, weights)[..., None]
        plain = full_power(precoders * ratio.sqrt())
        factors = (ratio ** (state.stride[:, None, None] / 2)).clamp(1 / BOLDEST, BOLDEST)
        bold = full_power(precoders * factors)
        better = rate(channel, bold) >= rate(channel, plain)
        stride = torch.where(better, 2 * state.stride, state.stride / 4).clamp(2, LONGEST_STRIDE)
        # A starved user that would gain from more power counts however little it has.
        growth = ((ratio[..., 0] - 1) * (norm2(precoders) > 0)).amax(-1)
        residual = norm2((plain - state.precoders).flatten(1)).sqrt().maximum(growth)
        return _State(choose(better, bold, plain), stride, residual)

    chosen = greedy_users(effective, weights, torch.log1p, shared=True)
    spared = SEED_SHARE / (1 + norm2(effective).amax(-1, keepdim=True))
    shares = torch.cat([torch.ones_like(spared).expand(-1, users), torch.where(chosen, 1, spared)])
    channel = effective.repeat(2, 1, 1)
    start = regularized_start(channel, shares * (weights > 0))
    solver = Iteration(step, lambda _, state: state.residual, tolerance, max_iterations)
    twos = weights.new_full((len(channel),), 2.0)
    outcome = iterate(solver, channel, _State(start, twos, twos))
    runs = Precoding(outcome.state.precoders, outcome.converged, outcome.iterations)
    return best_of_starts(effective, weights, torch.log1p, runs)


def power_ratio(effective: Tensor, precoders: Tensor, weights: Tensor) -> Tensor:
    """What each beam's power earns over what it costs, (B, K); 1 at a stationary point.

    Multiplying the powers by it maximizes a lower bound of the sum rate that touches it here.
    """
    got = receive(effective, precoders)
    earned = weights * got.sinr / (1 + got.sinr)
    prices = earned / got.disturbance
    cost = (prices[..., None] * got.leaked).sum(-2) + prices.sum(-1, True) * norm2(precoders)
    return earned / cost.clamp(min=tiny(cost))
