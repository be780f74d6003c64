"""Precoders for a fixed channel when users have a `min_sinr`."""

from functools import partial

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.lbfgs import Probe
from risbc_torch.numerics.tensors import abs2, norm2
from risbc_torch.precoding.duality import IDLE_LEVEL, best_by_duality
from risbc_torch.precoding.loss import Loss, Prices
from risbc_torch.precoding.search import Search
from risbc_torch.precoding.separate_budgets import priced_beams
from risbc_torch.problems.base import Problem, splits_power_equally


def precoders_for_demands(effective: Tensor, problem: Problem) -> Tensor:
    """The best precoders found that meet the demands, or come near; whitened rows (B, K, M)."""
    users = effective.shape[1]
    loss = Loss(problem, users, effective.device)
    if not splits_power_equally(problem):
        return best_by_duality(loss, effective)
    # Duality needs one total budget. With one per user, search the Pareto-optimal beams instead.
    own = torch.eye(users, dtype=torch.bool, device=effective.device)
    protected = torch.cat([own, torch.ones_like(own[:1])])[:, None]
    silence = (norm2(effective) + 1).sqrt().asinh()[:, None, None]
    starts = torch.where(protected & ~own, silence, IDLE_LEVEL).flatten(2)
    search = Search(loss, partial(_probe, loss), _sinrs, tolerance=1e-8, max_iterations=560)
    return _precoders(effective, search.run(effective, starts).points)[:, 0]


def _precoders(effective: Tensor, points: Tensor) -> Tensor:
    """Precoders (B, S, K, M) from points t (B, S, K·K).

    Beam j pays sinh² t_jk / ‖h_k‖² for interference at user k, and has power 1 / (K cosh² t_jj).
    """
    users = effective.shape[1]
    own = torch.eye(users, dtype=torch.bool, device=effective.device)
    levels = points.unflatten(2, (users, users))
    channel = effective.repeat_interleave(points.shape[1], 0)
    prices = torch.where(own, 1, levels.sinh().square() + 1e-30).flatten(0, 1)
    beams = priced_beams(channel, prices / (norm2(channel)[:, None] + 1e-30), own.to(channel.dtype))
    beams = beams.unflatten(0, points.shape[:2])
    size = (users * abs2(beams).sum(-1) + 1e-200).sqrt() * levels.diagonal(dim1=2, dim2=3).cosh()
    return beams / size[..., None]


def _sinrs(effective: Tensor, points: Tensor) -> Tensor:
    return sinr(effective[:, None], _precoders(effective, points))


def _probe(loss: Loss, effective: Tensor, prices: Prices | None, points: Tensor) -> Probe:
    rate, pull_back = torch.func.vjp(lambda at: _sinrs(effective, at).log1p(), points)[:2]
    value, slopes = loss(rate, prices)
    return Probe(value, pull_back(-slopes)[0], torch.ones_like(points))
