"""The loss under a total power budget, as a function of the uplink powers.

Powers are q_k ∝ sinh²(t_k), with `levels` t scaled so that t ≈ 1 is the noise floor. That is √q
below the floor, where users are switched off, and log q above it, so L-BFGS meets no stiffness at
any SNR.

That K uplink powers span all optimal beams is shown by Björnson, Bengtsson and Ottersten, "Optimal
multiuser transmit beamforming: a difficult problem with a simple solution structure" (2014). The
levels are our own.
"""

import torch
from torch import Tensor

from risbc_torch.numerics.minimize import Multipliers
from risbc_torch.numerics.tensors import norm2, unit_rows
from risbc_torch.precoding.loss import RateLoss, Slopes
from risbc_torch.precoding.uplink import (
    downlink,
    inverse_covariance,
    pull_on_signals,
    rates,
    safe_backoff,
)
from risbc_torch.precoding.zero_forcing import greedy_users

# A user that is left out starts here: under the noise floor, yet able to come back.
IDLE_LEVEL = 0.3
# In a start that favours one user, each other one has this share of its power.
SHARE_OF_OTHERS = 0.08
# That user's score counts so many times more, and a direction is new past this share of the gain.
PREFERENCE, NEW_DIRECTION = 1e6, 1e-9
# A user starts at SILENT_LEVEL to stay out, and ends idle below this share of the highest rate.
SILENT_LEVEL, IDLE_RATE = IDLE_LEVEL / 10, 1e-4
CURVATURE_FACTOR = 1.5


def powers_of(levels: Tensor) -> Tensor:
    """The uplink powers (..., K), in double precision."""
    return torch.nn.functional.normalize(levels.to(torch.float64).sinh(), dim=-1).square()


def level(h: Tensor, shares: Tensor | float = 1.0) -> Tensor:
    """The level of a user with these shares of a typical user's power."""
    floor = (norm2(h).mean(-1, keepdim=True) / min(h.shape[-2:])).clamp(min=1)
    return (shares * floor).sqrt().asinh()


def admitted_users(h: Tensor, favoured: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """A mask (B, S, K) of users, admitted greedily while their channel adds a new direction.

    With K > M at high SNR, a start with everyone on would spend its steps on whom to drop.
    """
    gains, residual = norm2(h), h
    admitted = torch.zeros_like(gains, dtype=torch.bool)
    bonus = 1 + PREFERENCE * favoured.to(gains.dtype)
    for _ in range(min(h.shape[-2:])):
        fresh = norm2(residual)
        score = bonus * weights * fresh.log1p() * (fresh > NEW_DIRECTION * gains)
        top, user = score.max(-1, keepdim=True)
        admitted = admitted | torch.zeros_like(admitted).scatter(-1, user, top > 0)
        axis = unit_rows(torch.take_along_dim(residual, user[..., None], -2))
        residual = residual - (residual @ axis.mH) * axis
    return admitted


class DualityLoss(RateLoss):
    """The variables are the K levels."""

    few_starts = True

    def differentiate(
        self, h: Tensor, variables: Tensor, multipliers: Multipliers | None
    ) -> Slopes:
        levels = variables.to(torch.float64)
        raw = levels.sinh()
        size = torch.linalg.vector_norm(raw, dim=-1, keepdim=True)
        amplitudes = raw / size
        signals = h * amplitudes[..., None]
        inverse = inverse_covariance(signals)
        errors = inverse.diagonal(dim1=-2, dim2=-1).real
        value, slopes = self.priced(-errors.log(), multipliers)
        pull = pull_on_signals(signals, inverse, slopes)
        gains = (torch.view_as_real(pull) * torch.view_as_real(h)).sum((-2, -1))
        price = (gains * amplitudes).sum(-1, keepdim=True)
        gradient = (price * amplitudes - gains) * (levels.cosh() / size)
        curvature = (slopes * (1 - errors)).sum(-1, keepdim=True) * CURVATURE_FACTOR + 1e-12
        return Slopes(value, gradient, curvature.expand_as(levels), pull * amplitudes[..., None])

    def value(self, h: Tensor, variables: Tensor, multipliers: Multipliers | None) -> Tensor:
        return self.priced(self._rates(h, variables), multipliers)[0]

    def sinrs(self, h: Tensor, variables: Tensor) -> Tensor:
        return self._rates(h, variables).expm1()

    def _rates(self, h: Tensor, levels: Tensor) -> Tensor:
        return rates(inverse_covariance(h * powers_of(levels).sqrt()[..., None]))

    def start(self, h: Tensor, favoured: Tensor) -> Tensor:
        admitted = admitted_users(h, favoured, self.weights) | self.required
        others = (favoured.any(-1, keepdim=True) & ~favoured).to(torch.float64)
        return torch.where(admitted, level(h, SHARE_OF_OTHERS**others), IDLE_LEVEL)

    def fixed_starts(self, h: Tensor) -> Tensor:
        """Also each user alone, and the best set for zero forcing: optima with narrow basins."""
        alone = torch.eye(h.shape[2], dtype=torch.bool, device=h.device).expand(len(h), -1, -1)
        greedy = greedy_users(h[:, 0], self.weights, self.utility, shared=True)
        served = torch.cat([alone, greedy[:, None]], 1) | self.required
        return torch.cat([super().fixed_starts(h), level(h).where(served, SILENT_LEVEL)], 1)

    def serving(self, h: Tensor, variables: Tensor, served: Tensor, sets: Tensor) -> Tensor:
        """A user who joins gets the mean power of those served, and one who leaves gets none."""
        powers = powers_of(variables) * served
        mean = powers.sum(-1, keepdim=True) / served.sum(-1, keepdim=True).clamp(min=1)
        return level(h, torch.where(served, powers / (mean + 1e-300), 1)) * sets

    def backoff(self, h: Tensor) -> Tensor:
        return safe_backoff(h, self.demands)

    def precoders(self, h: Tensor, variables: Tensor, backoff: Tensor) -> Tensor:
        rate = self._rates(h * backoff, variables)
        # What is left of an idle user's power would rise above the noise along with the SNR.
        idle = (rate < IDLE_RATE * rate.amax(-1, keepdim=True)) & ~self.required
        return downlink(h, powers_of(variables.masked_fill(idle, 0)))
