"""The best precoders under a total power budget, by a search over the uplink powers.

Powers are q_k ∝ sinh²(t_k), with `levels` t scaled so that t ≈ 1 is the noise floor. That is √q
below the floor, where users are switched off, and log q above it, so L-BFGS meets no stiffness at
any SNR.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.lbfgs import Probe
from risbc_torch.numerics.tensors import norm2, unit_rows
from risbc_torch.precoding.loss import Loss, Prices
from risbc_torch.precoding.search import Found, Search
from risbc_torch.precoding.uplink import downlink, inverse_covariance, rates, safe_backoff
from risbc_torch.precoding.zero_forcing import greedy_users

# A user that is left out starts here: under the noise floor, yet able to come back.
IDLE_LEVEL = 0.3
# In a start that favours one user, each other one has this share of its power.
_SHARE_OF_OTHERS = 0.08


def powers_of(levels: Tensor) -> Tensor:
    """The uplink powers (..., K), in double precision."""
    return torch.nn.functional.normalize(levels.to(torch.float64).sinh(), dim=-1).square()


class Slopes(NamedTuple):
    """The loss and its derivatives. Leading axes are (B, S)."""

    value: Tensor  # (1,)
    levels: Tensor  # the gradient in the levels, (K,)
    curvature: Tensor  # a guess of the second derivative in a level, (1,)
    pull: Tensor  # the loss falls by Re Σ pull_kᴴ δh_k, (K, M)


def differentiate(loss: Loss, h: Tensor, levels: Tensor, prices: Prices | None) -> Slopes:
    """The loss at whitened channels h (B, S, K, M), complex128, and levels (B, S, K)."""
    levels = levels.to(torch.float64)
    raw = levels.sinh()
    scale = raw.square().sum(-1, keepdim=True).rsqrt()
    amplitudes = raw * scale
    signals = h * amplitudes[..., None]
    inverse = inverse_covariance(signals)
    errors = inverse.diagonal(dim1=-2, dim2=-1).real
    value, slopes = loss(-errors.log(), prices)
    pull = ((inverse * (2 * slopes / errors)[..., None, :]) @ inverse).mT @ signals
    gains = (torch.view_as_real(pull) * torch.view_as_real(h)).sum((-2, -1))
    price = (gains * amplitudes).sum(-1, keepdim=True)
    gradient = (price * amplitudes - gains) * (scale * levels.cosh())
    curvature = (slopes * (1 - errors)).sum(-1, keepdim=True) * 1.5 + 1e-12
    return Slopes(value, gradient, curvature, pull * amplitudes[..., None])


def first_levels(loss: Loss, h: Tensor, favoured: Tensor) -> Tensor:
    """Starting levels (B, S, K) for channels (B, S, K, M); `favoured` (S, K) marks a start's user.

    Users are admitted greedily while their channel adds a new direction. With K > M at high SNR,
    a start with everyone on would spend its steps on finding whom to drop.
    """
    users, antennas = h.shape[-2:]
    gains, residual = norm2(h), h
    admitted = (loss.demands > 0).expand(gains.shape)
    bonus = 1 + 1e6 * favoured.to(gains.dtype)
    for _ in range(min(users, antennas)):
        fresh = norm2(residual)
        score = bonus * loss.weights * fresh.log1p() * (fresh > 1e-9 * gains)
        top, user = score.max(-1, keepdim=True)
        admitted = admitted | torch.zeros_like(admitted).scatter(-1, user, top > 0)
        axis = unit_rows(torch.take_along_dim(residual, user[..., None], -2))
        residual = residual - (residual @ axis.mH) * axis
    others = (favoured.any(-1, keepdim=True) & ~favoured).to(gains.dtype)
    return torch.where(admitted, _level(h, _SHARE_OF_OTHERS**others), IDLE_LEVEL)


def _level(h: Tensor, shares: Tensor | float = 1.0) -> Tensor:
    """The level of a user with these shares of a typical user's power."""
    floor = (norm2(h).mean(-1, keepdim=True) / min(h.shape[-2:])).clamp(min=1)
    return (shares * floor).sqrt().asinh()


def _subset_levels(loss: Loss, h: Tensor) -> Tensor:
    """Levels (B, K + 1, K) that serve each user alone, then the best set for zero forcing.

    Serving fewer users is often a better optimum, but one with a narrow basin.
    """
    alone = torch.eye(h.shape[1], dtype=torch.bool, device=h.device).expand(len(h), -1, -1)
    served = torch.cat([alone, greedy_users(h, loss.problem, shared=True)[:, None]], 1)
    return torch.where(served | (loss.demands > 0), _level(h[:, None]), IDLE_LEVEL / 10)


def uplink_sinrs(h: Tensor, levels: Tensor) -> Tensor:
    """The SINRs (..., K) of whitened channels (..., K, M) at the given levels."""
    return rates(inverse_covariance(h * powers_of(levels).sqrt()[..., None])).expm1()


def search_levels(loss: Loss, h: Tensor, levels: Tensor | None = None) -> Found:
    """The best levels for fixed channels (B, K, M), from `levels` (B, S, K) or 2K + 2 starts."""
    users = h.shape[1]
    h = h[:, None]
    if levels is None:
        favoured = torch.eye(users + 1, users, dtype=torch.bool, device=h.device)
        levels = first_levels(loss, h.expand(-1, users + 1, -1, -1), favoured)
        levels = torch.cat([levels, _subset_levels(loss, h[:, 0])], 1)
    search = Search(loss, partial(_probe, loss), uplink_sinrs, tolerance=1e-9, max_iterations=400)
    return search.run(h, levels.to(torch.float64))


def _probe(loss: Loss, h: Tensor, prices: Prices | None, levels: Tensor) -> Probe:
    slopes = differentiate(loss, h, levels, prices)
    return Probe(slopes.value, slopes.levels, slopes.curvature.expand_as(levels))


def precoders_at(loss: Loss, h: Tensor, levels: Tensor, backoff: Tensor) -> Tensor:
    """Precoders (B, K, M) for whitened `h`, from levels (B, K) that were found for backoff · h."""
    rate = uplink_sinrs(h * backoff, levels).log1p()
    # What is left of an idle user's power would rise above the noise along with the SNR.
    idle = (rate < 1e-4 * rate.amax(-1, keepdim=True)) & (loss.demands == 0)
    return downlink(h, powers_of(levels.masked_fill(idle, 0)))


def best_by_duality(loss: Loss, h: Tensor) -> Tensor:
    """Precoders (B, K, M) of total power 1 for whitened channels (B, K, M)."""
    backoff = safe_backoff(h, loss.demands)
    return precoders_at(loss, h, search_levels(loss, h * backoff).points[:, 0], backoff)
