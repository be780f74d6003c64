"""The search on a grid of phases: rounding, then one element at a time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.channel_map import Cascaded, extend
from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.minimize import Multipliers
from risbc_torch.numerics.tensors import choose, pick
from risbc_torch.precoding.loss import Loss
from risbc_torch.search.batch import Batch

_MAX_SWEEPS = 8


class _Data(NamedTuple):
    links: Cascaded
    variables: Tensor
    multipliers: Multipliers | None


def search_grid(batch: Batch, x: Tensor) -> tuple[Tensor, Tensor]:
    """A grid point near x (B, N), and its precoders."""
    loss, x = batch.objective.loss, batch.surface.nearest(x)
    backoff = loss.backoff(batch.whitened(x))
    links = Cascaded(batch.links.scaled(batch.snr.sqrt() * backoff[:, 0]).columns())
    h = links.effective(extend(x))[:, None]
    found = loss.search(h, loss.fixed_starts(h))
    for _ in range(2):
        data = _Data(links, found.points, found.multipliers)
        moved = batch.surface.nearest(_refine(loss, data, x, batch.surface.levels or 1))
        h = links.effective(extend(moved))[:, None]
        again = loss.search(h, loss.fixed_starts(h))
        x, found = choose(again.loss < found.loss, (moved, again), (x, found))
    return x, loss.precoders(batch.whitened(x), found.points[:, 0], backoff)


def _refine(loss: Loss, data: _Data, x: Tensor, levels: int) -> Tensor:
    """Move each element to a neighbouring phase while that lowers the loss."""
    steps = torch.tensor([0, 1, -1][:levels], dtype=torch.float64, device=x.device)
    turns = (2j * math.pi / levels * steps).exp()
    # A move must gain more than rounding noise, or a sweep would never come back empty.
    least_gain = 1e-10 * steps.abs()

    def sweep(data: _Data, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        h, choices = data.links.effective(extend(state[0]))[:, None], []
        shifts = (state[0][..., None] * (turns - 1))[..., None, None]
        for element in range(x.shape[1]):
            trials = torch.addcmul(h, shifts[:, element], data.links.paths[:, element, None])
            values = loss.value(trials, data.variables, data.multipliers)[..., 0]
            choices.append((values.nan_to_num(math.inf) + least_gain).argmin(1, keepdim=True))
            h = pick(trials, choices[-1])
        chosen = torch.cat(choices, 1)
        return state[0] * turns[chosen], chosen.sum(1).to(torch.float64)

    solver = Iteration(sweep, lambda _, state: state[1], 0.0, _MAX_SWEEPS, check_every=1)
    return iterate(solver, data, (x, x.real[:, 0])).state[0]
