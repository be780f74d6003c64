"""The local search on a grid of phases: `search.grid_moves`.

A surface is held as the indices of its elements' levels. A trial changes few elements, so its
channels follow from those of the surface by adding a few columns of E.
"""

import math

import torch

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    SINGLE_WIDTH,
    ExactReals,
    ExactVector,
    Matrix,
    Reals,
    SmallMatrix,
    blocks,
    head,
    positions,
    tail,
)
from risbc_torch.kernels.language.lanes import abs2, real_product, sqrt, where
from risbc_torch.kernels.language.leaders import (
    Leaders,
    Sieve,
    find_leaders,
    new_leaders,
    new_sieve,
)
from risbc_torch.kernels.language.records import Arena, Record, is_set, round_up
from risbc_torch.kernels.numerics.linalg import add_scaled, copy, copy_rows
from risbc_torch.kernels.precoding.duality import trial_losses
from risbc_torch.kernels.precoding.uplink import Trials
from risbc_torch.kernels.problems.objective import chooses_users, differentiate, value_of
from risbc_torch.kernels.search.space import Space, find_channels, find_pull
from risbc_torch.model.channels import Sizes
from risbc_torch.numerics.lbfgs import WORST
from risbc_torch.numerics.tensors import phasors
from risbc_torch.search.grid_moves import (
    GROUP_SIZES,
    LEAST_GAIN,
    MOST_STEPS,
    SINGLE_MOVES,
    level_shifts,
)
from risbc_torch.surfaces.base import Surface

_TRIALS = SINGLE_MOVES + len(GROUP_SIZES)


class Grid(Record):
    """The grid, and the surface that is being judged or improved."""

    points: ExactVector  # the coefficient of each level; none if there is no grid
    shifts: list[int]  # the changes of level that a move may make
    surface: Reals
    variables: ExactReals  # of the loss
    columns: SmallMatrix  # the rows of conj(F), layer after layer
    h: SmallMatrix  # the surface's channels
    changes: Matrix  # of each element's coefficient, by each shift
    stride: int  # N in whole blocks. A move is numbered shift · stride + element
    slopes: Reals  # of the loss's fall along each move
    gains: Reals  # of each element's best move
    best_shifts: Reals
    singles: Leaders  # of the moves
    groups: Leaders  # of the elements
    sieve: Sieve
    trials: Trials  # of a loss of rates, which judges them all at once
    values: ExactReals  # of the trials
    sizes: list[int]  # of the groups, by their trial


def new_grid(arena: Arena, surface: Surface, sizes: Sizes, layers: int, variables: int) -> Grid:
    """Room for the search, with so many `layers` of F."""
    levels, (n, m, k) = surface.levels or 0, sizes
    phases = torch.arange(levels, dtype=torch.float64, device="cpu") * (2 * math.pi) / levels
    shifts, stride = level_shifts(levels), round_up(n, SINGLE_WIDTH)
    return Grid(
        arena,
        **dict.fromkeys(("surface", "gains", "best_shifts"), n),
        changes=(len(shifts), n),
        stride=stride,
        slopes=len(shifts) * stride,
        points=surface.nearest(phasors(phases)).numpy(),
        shifts=shifts,
        variables=variables,
        columns=(layers * n, m),
        h=(k, m),
        singles=new_leaders(arena, SINGLE_MOVES),
        groups=new_leaders(arena, max(GROUP_SIZES)),
        sieve=new_sieve(arena),
        trials=Trials(arena, h=(k * m, _TRIALS), inverse=(k * k, _TRIALS)),
        values=_TRIALS,
        sizes=[0] * _TRIALS,
    )


@compiled
def lay_out_columns(space: Space, grid: Grid) -> None:
    """Copy F so that an element's entries lie side by side."""
    f, elements = space.links.f, len(grid.surface)
    for layer in range(len(f)):
        for n in range(0 if is_set(space.losses.stop) else elements):
            for antenna in range(len(f[layer])):
                grid.columns[layer * elements + n, antenna] = f[layer, antenna, n].conjugate()


@inlined
def wrapped(grid: Grid, level: float) -> int:
    """The index of a level, whole turns aside."""
    return int(level) & (len(grid.points) - 1)


@compiled
def go_to(space: Space, grid: Grid) -> None:
    """Give the loss the channels of the surface."""
    for n in range(len(grid.surface)):
        space.x[n] = grid.points[wrapped(grid, grid.surface[n])]
    space.x[len(grid.surface)] = 1.0
    find_channels(space, space.x)


@compiled
def _value(space: Space, grid: Grid, bar: float) -> float:
    """The loss at its present channels. It may be rough if it is above the `bar`."""
    copy(grid.variables, space.losses.loss.variables)
    value = value_of(space.losses, bar)
    return value if math.isfinite(value) else WORST


@inlined
def judge_surface(space: Space, grid: Grid) -> float:
    """The loss of the surface."""
    go_to(space, grid)
    return _value(space, grid, math.inf)


@compiled
def improve(space: Space, grid: Grid) -> float:
    """Take the surface to a local optimum, whose loss is returned."""
    value = judge_surface(space, grid)
    for n in range(len(grid.surface)):
        _list_changes(grid, n)
    for _ in range(MOST_STEPS):
        before, value = value, _step(space, grid, value)
        if value == before or is_set(space.losses.stop):
            break
    return value


@inlined
def _list_changes(grid: Grid, element: int) -> None:
    level = wrapped(grid, grid.surface[element])
    for index in range(len(grid.shifts)):
        target = (level + grid.shifts[index]) & (len(grid.points) - 1)
        grid.changes[index, element] = grid.points[target] - grid.points[level]


@compiled
def _step(space: Space, grid: Grid, value: float) -> float:
    """Make the best of the single moves and the groups, if it gains. Returns the new loss."""
    loss, singles, groups, stride = space.losses.loss, grid.singles, grid.groups, grid.stride
    best, winner, count = value - LEAST_GAIN, -1, 0
    _rank_moves(space, grid)
    copy_rows(loss.h, grid.h)
    for rank in range(singles.count):
        _try_move(space, grid, singles.items[rank] // stride, singles.items[rank] % stride)
        best, count = _enter_trial(space, grid, count, best), count + 1
        copy_rows(grid.h, loss.h)
    for rank in range(groups.count):
        _try_move(space, grid, int(grid.best_shifts[groups.items[rank]]), groups.items[rank])
        if rank + 1 in GROUP_SIZES or rank + 1 == groups.count:
            grid.sizes[count] = rank + 1
            best, count = _enter_trial(space, grid, count, best), count + 1
    copy_rows(grid.h, loss.h)
    if chooses_users(loss):
        trial_losses(loss, grid.trials, head(grid.values, count), space.losses.stop)
    best = value - LEAST_GAIN
    for trial in range(count):
        if -WORST < grid.values[trial] < best:
            best, winner = grid.values[trial], trial
    if winner < 0:
        return value
    if winner < singles.count:
        _move(space, grid, singles.items[winner] // stride, singles.items[winner] % stride)
    else:
        for rank in range(grid.sizes[winner]):
            _move(space, grid, int(grid.best_shifts[groups.items[rank]]), groups.items[rank])
    return best


@compiled
def _enter_trial(space: Space, grid: Grid, trial: int, bar: float) -> float:
    """Make the loss's channels a trial, which must beat the `bar`. Returns the next one's bar."""
    h, lanes = space.losses.loss.h, grid.trials.h
    if not chooses_users(space.losses.loss):
        grid.values[trial] = _value(space, grid, bar)
        return min(bar, grid.values[trial])
    for user in range(len(h)):
        for antenna in range(len(h[user])):
            lanes[user * len(h[user]) + antenna, trial] = h[user, antenna]
    return bar


@compiled
def _rank_moves(space: Space, grid: Grid) -> None:
    """The moves that the loss's linearization expects most of."""
    loss, elements = space.losses.loss, len(grid.surface)
    copy(grid.variables, loss.variables)
    differentiate(space.losses)
    # A loss that solves for its variables has brought them up to date.
    copy(loss.variables, grid.variables)
    find_pull(space)
    for b in blocks(grid.gains):
        top, best, exists = -math.inf, 0 * positions(b), positions(b) < elements
        for index in range(len(grid.shifts)):
            change = grid.changes[index, b]
            gain = where(exists, real_product(space.force[b], change), -math.inf)
            # The slope along a move, not its gain: the linearization overrates long moves.
            tail(grid.slopes, index * grid.stride)[b] = gain / sqrt(abs2(change) + 1e-37)
            top, best = where(gain > top, gain, top), where(gain > top, index, best)
        grid.gains[b], grid.best_shifts[b] = top, best
    find_leaders(grid.singles, grid.slopes, grid.sieve)
    find_leaders(grid.groups, grid.gains, grid.sieve)


@inlined
def _try_move(space: Space, grid: Grid, shift: int, element: int) -> None:
    """Change the loss's channels by a move of one element."""
    links, h, change = space.links, space.losses.loss.h, grid.changes[shift, element]
    layer = len(grid.surface) if len(links.f) > 1 else 0
    for user in range(len(h)):
        weight = space.amplitude[user] * change * links.g[user, element]
        add_scaled(grid.columns[user * layer + element], weight, h[user])


@compiled
def _move(space: Space, grid: Grid, shift: int, element: int) -> None:
    _try_move(space, grid, shift, element)
    grid.surface[element] = wrapped(grid, grid.surface[element] + grid.shifts[shift])
    _list_changes(grid, element)
