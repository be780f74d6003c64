"""The search on a grid of phases: many roundings of a continuous design, then local moves.

The common phase of a continuous design is free or nearly so, yet it decides the rounding. So the
design is rotated before it is rounded, and disturbed as well. The best roundings are improved by
moving elements to any other level, each move judged with the beams that suit it. The winner is
then disturbed, and improved again.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.channel_map import Cascaded, extend
from risbc_torch.model.channels import Sizes
from risbc_torch.numerics.draws import uniform
from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.minimize import Multipliers
from risbc_torch.numerics.precision import working_dtype
from risbc_torch.numerics.tensors import abs2, cast, pick
from risbc_torch.precoding.loss import Loss
from risbc_torch.search.batch import Batch
from risbc_torch.search.joint.space import Whitened

# Roundings: so many rotations within one step of the grid, then those with disturbed phases.
ROTATIONS, ROUNDINGS = 8, 24
# The disturbed restarts move about this many elements, but no more than this share of them.
DISTURBED_ELEMENTS, DISTURBED_SHARE = 6, 0.4
RESTARTS = 2
# A step tries the single moves that the gradient favours most, and groups of the best together.
SINGLE_MOVES, GROUP_SIZES = 8, (2, 4, 16)
MOST_STEPS = 40
# A move must gain more than rounding noise, or the search would not end.
LEAST_GAIN = 1e-6


def start_count(sizes: Sizes, levels: int) -> int:
    """How many surfaces are improved at a time. A small, coarse grid has the most local optima."""
    return max(2, min(12, 256 // (sizes.elements * (levels - 1))))


def grid_footprint(sizes: Sizes) -> int:
    """Peak working memory of `search_grid` per realization, in bytes."""
    n, m, k = sizes
    trials = max(ROUNDINGS, start_count(sizes, 2) * (SINGLE_MOVES + len(GROUP_SIZES)))
    return 40 * (n + 1) * k * m + trials * (100 * n + 100 * k * (k + m)) + 3000 * n


class _Data(NamedTuple):
    channels: Whitened
    variables: Tensor
    multipliers: Multipliers | None


class _State(NamedTuple):
    indices: Tensor  # of each element's level, (B, S, N)
    value: Tensor  # (B, S)
    gain: Tensor  # of the last step, (B, S)


def search_grid(batch: Batch, x: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """A good grid point near x (B, N), and its precoders."""
    loss, levels, keys = batch.objective.loss, batch.surface.levels or 1, batch.keys(seed) + 3
    backoff = loss.backoff(batch.whitened(x))
    links = Cascaded(cast(batch.links, working_dtype(x.device)).columns())
    channels = Whitened(links, (batch.snr.sqrt()[..., None] * backoff)[:, None])
    phases = torch.arange(levels, dtype=torch.float64, device=x.device) * (2 * math.pi / levels)
    points = batch.surface.at(phases)
    grid = _Grid(loss, points.to(links.paths.dtype))

    def fit(x: Tensor, earlier: Tensor | None = None) -> _Data:
        """The loss's best variables for the surface x."""
        h = (batch.whitened(x) * backoff)[:, None]
        starts = loss.fixed_starts(h)
        found = loss.search(h, starts if earlier is None else torch.cat([starts, earlier], 1))
        return _Data(channels, found.points, found.multipliers)

    data, count = fit(x), start_count(batch.channels.sizes, levels)
    indices = _roundings(x, batch.start, levels, keys)
    best = grid.improve(data, grid.best(data, indices, count))
    data = fit(points[best[:, 0]], data.variables)
    for restart in range(RESTARTS):
        indices = _disturbed(best, count, levels, keys + 1 + restart)
        best = grid.improve(data, indices)
    x = points[best[:, 0]]
    return x, loss.precoders(batch.whitened(x), fit(x, data.variables).variables[:, 0], backoff)


def _roundings(x: Tensor, start: Tensor | None, levels: int, keys: Tensor) -> Tensor:
    """Indices (B, ROUNDINGS, N) near x. The first is plain rounding, the last any warm start."""
    order = torch.arange(ROUNDINGS, device=x.device)[:, None]
    rotation = (order / ROTATIONS + 0.5) % 1 - 0.5
    spread = (order + 1 - ROTATIONS).clamp(min=0) / (ROUNDINGS - ROTATIONS)
    scale = levels / (2 * math.pi)
    noise = uniform(keys, ROUNDINGS, x.shape[1]) - 0.5
    places = scale * x.angle()[:, None] + rotation + spread * noise
    if start is not None:
        places[:, -1] = scale * start.angle()
    return places.round().long() % levels


def _disturbed(best: Tensor, count: int, levels: int, keys: Tensor) -> Tensor:
    """`best` (B, 1, N) itself, then copies in which some elements have moved by one level."""
    share = min(DISTURBED_SHARE, DISTURBED_ELEMENTS / best.shape[2])
    draws = uniform(keys, count - 1, best.shape[2])
    shifts = (draws < share / 2).long() - (draws > 1 - share / 2).long()
    return torch.cat([best, (best + shifts) % levels], 1)


class _Grid:
    """The local search among the coefficients `points` (levels,)."""

    def __init__(self, loss: Loss, points: Tensor) -> None:
        self.loss, self.points, levels = loss, points, len(points)
        # A fine grid is crossed in powers of two, which reach any level in a few moves.
        powers = 2 ** torch.arange(levels.bit_length() - 1, device=points.device)
        everywhere = torch.arange(1, levels, device=points.device)
        self.shifts = everywhere if levels <= 8 else torch.cat([powers, -powers[:-1]])
        self.groups = torch.tensor(GROUP_SIZES, device=points.device)[:, None]

    def values(self, data: _Data, indices: Tensor) -> Tensor:
        """The loss (B, S) of surfaces (B, S, N)."""
        h = data.channels.effective(extend(self.points[indices]))
        variables = data.variables.expand(-1, h.shape[1], -1)
        return self.loss.value(h, variables, data.multipliers)[..., 0].nan_to_num(1e30, 1e30, 1e30)

    def best(self, data: _Data, indices: Tensor, count: int) -> Tensor:
        """The `count` surfaces with the least loss."""
        return pick(indices, self.values(data, indices).topk(count, largest=False).indices)

    def improve(self, data: _Data, indices: Tensor) -> Tensor:
        """The best (B, 1, N) of the local optima that the surfaces lead to."""
        value = self.values(data, indices)
        solver = Iteration[_Data, _State](
            self._step, lambda _, state: state.gain.amax(1), 0.0, MOST_STEPS, check_every=1
        )
        state = iterate(solver, data, _State(indices, value, value)).state
        return pick(state.indices, state.value.argmin(1, keepdim=True))

    def _step(self, data: _Data, state: _State) -> _State:
        trials = self._trials(data, state.indices)
        values = self.values(data, trials.flatten(1, 2)).view(trials.shape[:3])
        value, best = values.min(2)
        wins = value < state.value - LEAST_GAIN
        moved = trials.take_along_dim(best[..., None, None], 2)[:, :, 0]
        indices = torch.where(wins[..., None], moved, state.indices)
        return _State(indices, torch.where(wins, value, state.value), (state.value - value) * wins)

    def _trials(self, data: _Data, indices: Tensor) -> Tensor:
        """Surfaces (B, S, T, N) that the loss's linearization expects most of."""
        x = self.points[indices]
        h = data.channels.effective(extend(x))
        variables = data.variables.expand(-1, h.shape[1], -1)
        pull = data.channels.pull(self.loss.differentiate(h, variables, data.multipliers))
        targets = (indices[..., None] + self.shifts) % len(self.points)
        change = self.points[targets] - x[..., None]
        gains = (pull[..., :-1, None].conj() * change).real
        # The slope along a move, not its gain: the linearization overrates long moves.
        slopes = (gains * abs2(change).rsqrt()).flatten(2)
        moves = slopes.topk(min(SINGLE_MOVES, slopes.shape[2])).indices
        copies = indices[:, :, None].expand(-1, -1, moves.shape[2], -1)
        elements, levels = moves // len(self.shifts), targets.flatten(2).gather(2, moves)
        singles = copies.scatter(3, elements[..., None], levels[..., None])
        gain, shift = gains.max(3)
        rank = gain.argsort(2, descending=True).argsort(2)[:, :, None]
        goal = targets.gather(3, shift[..., None]).mT
        return torch.cat([singles, torch.where(rank < self.groups, goal, indices[:, :, None])], 2)
