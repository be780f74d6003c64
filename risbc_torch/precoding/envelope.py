"""Optimal precoders as a function of the channel, exact to first order in the objective.

By the envelope theorem, the optimum's derivative is the objective's along any path of precoders
that starts at the optimum and keeps the active constraints active. Holding the precoders still is
such a path, but a poor one: it multiplies the error of their nulls by the amplitude of the
channel, 1e8 at 160 dB. On the path used here the nulls move with the channel.

The theorem is in Milgrom and Segal, "Envelope theorems for arbitrary choice sets" (2002). The path
is our own.
"""

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.eigen import eigh
from risbc_torch.numerics.minimize import MARGIN
from risbc_torch.numerics.tensors import inner, norm2, tiny, unit_rows
from risbc_torch.precoding.wmmse import receive
from risbc_torch.precoding.zero_forcing import priced_beams

# A demand or a budget counts as active within this share of its bound.
_ACTIVE = 10 * MARGIN


def follow_channel(
    effective: Tensor, optimum: Tensor, demands: Tensor | None, separate_budgets: bool
) -> Tensor:
    """`optimum` (B, K, M) unchanged in value, with a gradient in the whitened `effective`."""
    channel = effective.detach()
    users = channel.shape[1]
    own = torch.eye(users, dtype=torch.bool, device=channel.device)
    got = receive(channel, optimum)
    # How much a user minds interference. Any such measure gives a valid path.
    care = got.sinr / (got.disturbance * (1 + got.sinr))
    prices = (users * care)[:, None].masked_fill(own, 0)
    drift = optimum @ (effective - channel).mH
    turn = priced_beams(channel, prices, -drift)
    beams = unit_rows(optimum)
    precoders = optimum + turn - inner(beams, turn).real[..., None] * beams
    if demands is None:
        return precoders
    tight = (got.sinr - demands).abs() < _ACTIVE * demands
    return precoders + _keep_demands(effective, precoders, prices, tight, separate_budgets)


def _keep_demands(
    effective: Tensor, precoders: Tensor, prices: Tensor, tight: Tensor, separate_budgets: bool
) -> Tensor:
    """The move (zero in value) within the budgets that holds the `tight` users' SINR still."""
    channel, optimum = effective.detach(), precoders.detach()
    users = channel.shape[1]
    own = torch.eye(users, dtype=torch.bool, device=channel.device)
    got = receive(channel, optimum)
    floor = tiny(got.sinr) ** 0.25
    # slopes[:, k] is half the gradient of log SINR_k in all precoders, (B, K, K, M).
    scale = torch.where(own, got.sinr[..., None].clamp(min=floor), -1) * got.disturbance[..., None]
    slopes = ((channel.conj() @ optimum.mT) / scale)[..., None] * channel[:, :, None]
    slopes = slopes * tight[..., None, None]
    normals = optimum[:, None]
    if separate_budgets:
        spent = users * norm2(optimum) > 1 - _ACTIVE
        normals = (own * spent[..., None])[..., None] * normals
    else:
        normals = normals * (norm2(optimum).sum(-1) > 1 - _ACTIVE)[:, None, None, None]
    rules = torch.cat([slopes, normals], 1)

    def spare_nulls(rows: Tensor) -> Tensor:
        return rows - priced_beams(channel, prices, rows @ channel.mH)

    moves = torch.stack([spare_nulls(rule) for rule in rules.unbind(1)], 1).flatten(2)
    response = (rules.flatten(2).conj() @ moves.mT).real
    level = response.diagonal(dim1=1, dim2=2)
    level = torch.where(level > floor, level.rsqrt(), 0)
    values, vectors = eigh(response * level[..., None] * level[:, None], checked=False)
    inverse = (vectors * torch.where(values > 1e-10, 1 / values, 0)[:, None]) @ vectors.mT
    sinrs = sinr(effective, precoders)
    slip = (sinrs - sinrs.detach()) / (2 * got.sinr.clamp(min=floor)) * tight
    amounts = -level * (inverse[..., :users] @ (level[:, :users] * slip)[..., None])[..., 0]
    return (amounts[..., None] * moves).sum(1).view_as(optimum)
