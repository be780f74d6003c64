"""Continuation in the SNR: `fp` begins with the users' noise raised, and lowers it as it goes.

A step of `fp` is about 1/SINR long, so at high SNR it stands still. But there the rate is the
logarithm of the SINR, whose maximizer hardly depends on the noise, so a surface found at a moderate
SNR serves. Each user's received signal over its noise is limited separately, under the present
precoders. A common limit would switch the weaker users off for good.

This is our addition to the published method.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.tensors import abs2, choose, inner, norm2, pick
from risbc_torch.precoding.wmmse import regularized_start

# A realization takes part if a user's SNR at the start is above this.
HIGH_SNR = 100.0
# The first limit on each user's SNR, and its growth from check to check.
FIRST_LIMIT = 6.0
GROWTH = 1.05
# A user with less than this part of its share of the power counts as switched off.
_SWITCHED_OFF = 0.01


class Attenuation(NamedTuple):
    """The limit (B, 1) on the SNRs, infinite once none meets it, and the amplitudes (B, K) ≤ 1."""

    limit: Tensor
    amplitudes: Tensor

    @property
    def active(self) -> Tensor:
        """Where the noise is still raised, (B,)."""
        return self.limit[:, 0].isfinite()

    def applied(self, effective: Tensor) -> Tensor:
        """The channels (B, K, M) as the iteration sees them."""
        return effective * self.amplitudes[..., None]


def first_attenuation(effective: Tensor, precoders: Tensor) -> Attenuation:
    """For the true whitened channels (B, K, M) at the start."""
    snr = _snr(effective, precoders)
    limit = torch.full_like(snr[:, :1], math.inf)
    return _limited(snr, limit.masked_fill(snr.amax(1, keepdim=True) > HIGH_SNR, FIRST_LIMIT))


def next_attenuation(last: Attenuation, effective: Tensor, precoders: Tensor) -> Attenuation:
    """The one for the next steps."""
    return _limited(_snr(effective, precoders), GROWTH * last.limit)


def precoders_for_true_noise(
    last: Attenuation, effective: Tensor, precoders: Tensor, weights: Tensor
) -> Tensor:
    """Where the noise is still raised, regularized zero forcing may beat the iteration's beams.

    It is tried for all users, and for those that the iteration serves.
    """
    shares = weights.expand_as(last.amplitudes)
    served = norm2(precoders) * weights.sum() > _SWITCHED_OFF * shares
    starts = [regularized_start(effective, each) for each in (shares, shares * served)]
    options = torch.stack([precoders, *starts], 1)
    rates = (weights * sinr(effective[:, None], options).log1p()).sum(-1).nan_to_num(0)
    return choose(last.active, pick(options, rates.argmax(1, keepdim=True))[:, 0], precoders)


def _snr(effective: Tensor, precoders: Tensor) -> Tensor:
    """Each user's signal over its true noise, (B, K)."""
    return abs2(inner(effective, precoders))


def _limited(snr: Tensor, limit: Tensor) -> Attenuation:
    over = snr > limit
    amplitudes = torch.where(over, (limit / snr).sqrt(), 1)
    return Attenuation(limit.masked_fill(~over.any(1, keepdim=True), math.inf), amplitudes)
