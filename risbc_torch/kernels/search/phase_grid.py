"""The search on a grid of phases: `search.phase_grid` and `search.grid_moves`.

A surface is held as the indices of its elements' levels. A trial changes few elements, so its
channels follow from those of the surface by adding a few columns of E.
"""

import math

import torch

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import ExactReals, Reals, SmallMatrix, Vector
from risbc_torch.kernels.language.leaders import Leaders, new_leaders, offer
from risbc_torch.kernels.language.records import Arena, Record, is_set
from risbc_torch.kernels.methods.joint.exploration import Field
from risbc_torch.kernels.methods.joint.served_users import Moves, hopeful_move
from risbc_torch.kernels.model.channel_map import add_column
from risbc_torch.kernels.numerics.linalg import copy, squared
from risbc_torch.kernels.problems.objective import differentiate, value_of
from risbc_torch.kernels.search.batch import Realization
from risbc_torch.kernels.search.fixed_surface import Fit, fit_variables, new_fit
from risbc_torch.kernels.search.space import (
    Space,
    find_channels,
    find_pull,
    get_variables,
    put_variables,
)
from risbc_torch.kernels.search.starts import uniform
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
from risbc_torch.search.phase_grid import (
    CHALLENGERS,
    DISTURBED_ELEMENTS,
    DISTURBED_SHARE,
    ENOUGH_MATCHES,
    IDLE_ROUNDS,
    OTHER_DESIGNS,
    ROTATIONS,
    ROUNDINGS,
    SAME_VALUE,
    start_count,
)
from risbc_torch.surfaces.base import Surface


class Grid(Record):
    """The grid, the surface that is being judged or improved, and the best so far."""

    points: Vector  # the coefficient of each level; none if there is no grid
    shifts: list[int]  # the changes of level that a move may make
    least_rounds: int
    places: ExactReals  # the phases of a continuous design, in steps of the grid
    warm_places: ExactReals  # and of the warm start
    surface: Reals
    variables: Reals  # of the loss
    h: SmallMatrix
    best: Reals
    best_variables: Reals
    best_value: float
    own_places: ExactReals  # of the best continuous design, while `places` are another's
    origin: Reals  # the surface that is disturbed
    origin_variables: Reals
    values: ExactReals  # of one round's challengers
    roundings: Leaders  # by their order
    others: Leaders  # numbered design · ROTATIONS + rotation
    singles: Leaders  # of the moves, numbered element · levels + level
    groups: Leaders  # the same, with only the best move of each element
    fit: Fit


def new_grid(
    arena: Arena, surface: Surface, sizes: Sizes, variables: int, least_rounds: int
) -> Grid:
    """Room for the search; next to none if the surface has no grid."""
    levels = surface.levels or 0
    n, m, k = sizes if levels else (0, 0, 0)
    phases = torch.arange(levels, dtype=torch.float64, device="cpu") * (2 * math.pi) / levels
    count = start_count(sizes, levels or 2)
    return Grid(
        arena,
        **dict.fromkeys(("places", "own_places", "warm_places", "surface", "best", "origin"), n),
        **dict.fromkeys(("variables", "best_variables", "origin_variables"), variables),
        points=surface.nearest(phasors(phases)).numpy(),
        shifts=level_shifts(levels),
        least_rounds=least_rounds,
        values=2 * CHALLENGERS,
        h=(k, m),
        roundings=new_leaders(arena, count - 1),
        others=new_leaders(arena, OTHER_DESIGNS),
        singles=new_leaders(arena, SINGLE_MOVES),
        groups=new_leaders(arena, max(GROUP_SIZES)),
        fit=new_fit(arena, k, variables),
    )


@compiled
def find_places(one: Realization, grid: Grid, places: ExactReals) -> None:
    """The phases of `one.x` in steps of the grid."""
    for n in range(len(places)):
        places[n] = math.atan2(one.x[n].imag, one.x[n].real) * len(grid.points) / (2 * math.pi)


@compiled
def search_grid(
    space: Space, grid: Grid, one: Realization, moves: Moves, field: Field, key: int
) -> None:
    """Move `one.x`, whose channels the loss holds, to a good grid point near it.

    The hopeful `moves` and the ends of the `field` are further designs that may round better.
    """
    grid.best_value = math.inf
    find_places(one, grid, grid.places)
    copy(grid.places, grid.own_places)
    _improve_roundings(space, grid, one.warm, key)
    _improve_others(space, grid, moves)
    _refit(space, grid)
    _challenge(space, grid, field, key)
    _refit(space, grid)
    for n in range(len(grid.best)):
        angle = 2 * math.pi * grid.best[n] / len(grid.points)
        one.x[n] = complex(math.cos(angle), math.sin(angle))


@compiled
def _refit(space: Space, grid: Grid) -> None:
    """Give the best surface its best variables, and improve it with those."""
    copy(grid.best_variables, grid.fit.variables)
    _go_to(space, grid, grid.best)
    _fit(space, grid, True)
    copy(grid.best, grid.surface)
    grid.best_value = math.inf
    _improve(space, grid)


@compiled
def _challenge(space: Space, grid: Grid, field: Field, key: int) -> None:
    """Rounds of challengers, until enough fresh roundings have matched the best."""
    elements, number, matches, idle = len(grid.best), 0, 0, 0
    while (matches < ENOUGH_MATCHES and idle < IDLE_ROUNDS) or number < grid.least_rounds:
        before = grid.best_value
        copy(grid.best, grid.origin)
        copy(grid.best_variables, grid.origin_variables)
        for index in range(2 * CHALLENGERS):
            copy(grid.origin_variables, grid.variables)
            if index < CHALLENGERS:
                _disturb(grid, key + 2 * number + 1, index)
            else:
                fresh = index - CHALLENGERS
                end = (number * CHALLENGERS + fresh) % field.made
                copy(grid.own_places, grid.places)
                if field.losses[end] < math.inf:
                    _take_design(space, grid, field.points[end])
                turn = uniform(key + 2 * number + 2, fresh)
                for n in range(elements):
                    grid.surface[n] = _wrapped(grid, math.floor(grid.places[n] + turn))
            grid.values[index] = _improve(space, grid)
        number, idle = number + 1, idle + 1
        if grid.best_value < before - SAME_VALUE:
            matches = idle = 0
        for index in range(CHALLENGERS, 2 * CHALLENGERS):
            matches += grid.values[index] < grid.best_value + SAME_VALUE
        if is_set(space.losses.stop):
            break


@compiled
def _improve_roundings(space: Space, grid: Grid, warm: bool, key: int) -> None:
    """The best roundings with the continuous design's variables, and the plain one with its own."""
    _fit(space, grid, False)
    grid.roundings.count = 0
    for order in range(1, ROUNDINGS):
        _round(grid, order, warm, key)
        offer(grid.roundings, order, -_judge(space, grid))
    for rank in range(grid.roundings.count):
        _round(grid, grid.roundings.items[rank], warm, key)
        _improve(space, grid)
    _round(grid, 0, warm, key)
    _go_to(space, grid, grid.surface)
    _fit(space, grid, False)
    _improve(space, grid)


@compiled
def _improve_others(space: Space, grid: Grid, moves: Moves) -> None:
    """Each other design's best rotation, for those that round best."""
    grid.others.count = 0
    for design in range(moves.hopeful.count):
        _take_design(space, grid, hopeful_move(moves, design).point)
        least, best = math.inf, 0
        for order in range(ROTATIONS):
            _round(grid, order, False, 0)
            value = _judge(space, grid)
            if value < least:
                least, best = value, order
        offer(grid.others, design * ROTATIONS + best, -least)
    for rank in range(grid.others.count):
        _take_design(space, grid, hopeful_move(moves, grid.others.items[rank] // ROTATIONS).point)
        _round(grid, grid.others.items[rank] % ROTATIONS, False, 0)
        _improve(space, grid)


@compiled
def _take_design(space: Space, grid: Grid, point: Reals) -> None:
    elements = len(grid.places)
    for n in range(elements):
        grid.places[n] = (point[n] - point[elements]) * len(grid.points) / (2 * math.pi)
    get_variables(space, point)
    put_variables(space, grid.variables)


@inlined
def _fit(space: Space, grid: Grid, again: bool) -> None:
    fit_variables(space, grid.fit, again)
    copy(grid.fit.variables, grid.variables)


@compiled
def _round(grid: Grid, order: int, warm: bool, key: int) -> None:
    """Rounding `order`: rotated within one step of the grid, and the later ones disturbed too.

    The last one is that of the warm start, if there is one.
    """
    rotation = (order / ROTATIONS + 0.5) % 1 - 0.5
    spread = max(order + 1 - ROTATIONS, 0) / (ROUNDINGS - ROTATIONS)
    for n in range(len(grid.places)):
        noise = spread * (uniform(key, order * len(grid.places) + n) - 0.5) if spread else 0.0
        place = grid.places[n] + rotation + noise
        place = grid.warm_places[n] if warm and order == ROUNDINGS - 1 else place
        grid.surface[n] = _wrapped(grid, math.floor(place + 0.5))


@inlined
def _wrapped(grid: Grid, level: float) -> int:
    return int(level) & (len(grid.points) - 1)


@compiled
def _disturb(grid: Grid, key: int, index: int) -> None:
    """A copy of the origin with some elements moved by one level; the later ones are random."""
    elements = len(grid.origin)
    share = min(DISTURBED_SHARE, DISTURBED_ELEMENTS / elements)
    for n in range(elements):
        draw = uniform(key, index * elements + n)
        moved = grid.origin[n] + int(draw < share / 2) - int(draw > 1 - share / 2)
        grid.surface[n] = _wrapped(
            grid, moved if 2 * index < CHALLENGERS else draw * len(grid.points)
        )


@compiled
def _go_to(space: Space, grid: Grid, surface: Reals) -> None:
    for n in range(len(surface)):
        space.x[n] = grid.points[_wrapped(grid, surface[n])]
    space.x[len(surface)] = 1.0
    find_channels(space, space.x)


@compiled
def _value(space: Space, grid: Grid, bar: float) -> float:
    """The loss at its present channels. It may be rough if it is above the `bar`."""
    get_variables(space, grid.variables)
    value = value_of(space.losses, bar)
    return value if math.isfinite(value) else WORST


@inlined
def _judge(space: Space, grid: Grid) -> float:
    _go_to(space, grid, grid.surface)
    return _value(space, grid, math.inf)


@compiled
def _improve(space: Space, grid: Grid) -> float:
    """Take the surface to a local optimum, whose loss is returned. Keep it if it is the best."""
    value = _judge(space, grid)
    for _ in range(MOST_STEPS):
        before, value = value, _step(space, grid, grid.surface, value)
        if value == before or is_set(space.losses.stop):
            break
    if value < grid.best_value:
        copy(grid.surface, grid.best)
        copy(grid.variables, grid.best_variables)
        grid.best_value = value
    return value


@compiled
def _step(space: Space, grid: Grid, surface: Reals, value: float) -> float:
    """Make the best of the single moves and the groups, if it gains. Returns the new loss."""
    h, best, first, last = space.losses.loss.h, value - LEAST_GAIN, 0, 0
    _rank_moves(space, grid, surface)
    _copy_rows(h, grid.h)
    winners = grid.singles
    for rank in range(grid.singles.count):
        _try_move(space, grid, grid.singles.items[rank])
        trial = _value(space, grid, best)
        if trial < best:
            best, first, last = trial, rank, rank + 1
        _copy_rows(grid.h, h)
    for rank in range(grid.groups.count):
        _try_move(space, grid, grid.groups.items[rank])
        if rank + 1 in GROUP_SIZES or rank + 1 == grid.groups.count:
            trial = _value(space, grid, best)
            if trial < best:
                best, winners, first, last = trial, grid.groups, 0, rank + 1
    if not last:
        return value
    for rank in range(first, last):
        surface[winners.items[rank] // len(grid.points)] = _wrapped(grid, winners.items[rank])
    _go_to(space, grid, surface)
    return best


@compiled
def _copy_rows(source: SmallMatrix, target: SmallMatrix) -> None:
    for user in range(len(source)):
        copy(source[user], target[user])


@compiled
def _rank_moves(space: Space, grid: Grid, surface: Reals) -> None:
    """The moves that the loss's linearization expects most of."""
    get_variables(space, grid.variables)
    differentiate(space.losses)
    # A loss that solves for its variables has brought them up to date.
    put_variables(space, grid.variables)
    find_pull(space)
    grid.singles.count = grid.groups.count = 0
    for n in range(len(surface)):
        pull, top, best = space.force[n].conjugate(), -math.inf, 0
        for index in range(len(grid.shifts)):
            level = _wrapped(grid, surface[n] + grid.shifts[index])
            change, move = grid.points[level] - space.x[n], n * len(grid.points) + level
            gain = (pull * change).real
            # The slope along a move, not its gain: the linearization overrates long moves.
            offer(grid.singles, move, gain / math.sqrt(squared(change)))
            if gain > top:
                top, best = gain, move
        offer(grid.groups, best, top)


@compiled
def _try_move(space: Space, grid: Grid, move: int) -> None:
    """Change the loss's channels by a move away from `space.x`."""
    element, h = move // len(grid.points), space.losses.loss.h
    change = grid.points[_wrapped(grid, move)] - space.x[element]
    for user in range(len(h)):
        add_column(space.links, user, element, space.amplitude[user] * change, h[user])
