"""`joint` for one realization after another: starts, search, restarts, grid and precoders."""

import math
from typing import Any

import torch

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.arrays import SINGLE_WIDTH, blocks
from risbc_torch.kernels.language.lanes import abs2, where
from risbc_torch.kernels.language.records import Arena, Record, round_up
from risbc_torch.kernels.methods.joint.exploration import Field, explore, first_round, new_field
from risbc_torch.kernels.methods.joint.restarts import (
    Restarts,
    Result,
    Rival,
    free_moduli,
    leave_saddle,
)
from risbc_torch.kernels.methods.joint.served_users import (
    Moves,
    follow_up,
    new_moves,
    other_sets,
    search_users,
)
from risbc_torch.kernels.model.channel_map import channels
from risbc_torch.kernels.numerics.lbfgs import new_state
from risbc_torch.kernels.numerics.linalg import scale
from risbc_torch.kernels.numerics.minimize import set_out
from risbc_torch.kernels.numerics.tensors import phase
from risbc_torch.kernels.precoding.loss import SUM_RATE, variable_count
from risbc_torch.kernels.precoding.uplink import safe_backoff
from risbc_torch.kernels.problems.objective import (
    chooses_users,
    find_precoders,
    first_variables,
    loss_kind,
    new_losses,
)
from risbc_torch.kernels.search.batch import (
    Job,
    Memory,
    Realization,
    hand_back,
    new_realization,
    set_surface,
    take_next,
)
from risbc_torch.kernels.search.fixed_surface import fit_variables
from risbc_torch.kernels.search.phase_grid import Grid, find_places, new_grid, search_grid
from risbc_torch.kernels.search.space import (
    Space,
    get_variables,
    locate,
    put_phases,
    put_variables,
)
from risbc_torch.kernels.search.starts import new_starts, prepare_starts, starting_surface
from risbc_torch.model.channels import Sizes
from risbc_torch.problems.base import Problem
from risbc_torch.search.phase_grid import GRID_KEY, least_rounds

# A square modulus above this is 1 but for rounding.
_ON_CIRCLE = 1 - 1e-6


class Workspace(Record):
    """All that one thread needs."""

    realization: Realization
    start_count: int
    restarts: Restarts
    field: Field
    moves: Moves
    free_modulus: bool
    grid: Grid


def build(arena: Arena, method: Any, problem: Problem, sizes: Sizes, cascaded: bool) -> Workspace:
    """The workspace for the options of a `Joint`."""
    n, _, k = sizes
    objective, surface = problem._objective(sizes, torch.device("cpu")), problem._surface()
    one, own = (
        new_realization(arena, sizes, cascaded, objective),
        variable_count(loss_kind(problem), k),
    )
    size, first_angle = n + 1 + own, round_up(n + 1 + own, SINGLE_WIDTH)
    space = Space(
        arena,
        **dict.fromkeys(("x", "turn", "force"), n + 1),
        links=one.given["links"],
        amplitude=k,
        losses=new_losses(arena, problem, objective, sizes),
        first_angle=first_angle,
    )
    restarts = Restarts(
        arena,
        space=space,
        starts=new_starts(arena, sizes, method.seed),
        states=[new_state(arena, size) for _ in range(k + 1)],
        with_moduli=new_state(arena, first_angle + n),
        tolerance=method.tolerance,
        max_iterations=min(method.max_iterations, 2**62),
        best=Result(arena, point=first_angle + n),
        rival=Rival(arena, landmark=n + 1),
    )
    return Workspace(
        realization=one,
        start_count=method._start_count(k),
        restarts=restarts,
        field=new_field(arena, k, int(method._random_count(objective.loss, sizes)), size),
        moves=new_moves(arena, sizes, size),
        free_modulus=surface.free_modulus,
        grid=new_grid(arena, surface, sizes, own, least_rounds(method)),
    )


def design_all(job: Job, memory: Memory, work: Workspace) -> None:
    """The kernel: design realizations until the job has none left."""
    one, restarts = work.realization, work.restarts
    space, best = restarts.space, restarts.best
    space.losses.stop = job.stop
    while take_next(job, memory, one):
        first_round(restarts, work.field, _begin_starts(one, work))
        if one.warm:
            leave_saddle(restarts)
        if _may_choose_users(space):
            search_users(restarts, work.moves)
        if not one.warm:
            searched = best.loss
            explore(restarts, work.field)
            if _may_choose_users(space):
                follow_up(restarts, work.moves, work.field, searched)
        if work.free_modulus:
            free_moduli(restarts)
        one.converged, one.feasible, one.iterations = best.converged, True, best.iterations
        _finish(one, work)
        hand_back(job, one)


@compiled
def _may_choose_users(space: Space) -> bool:
    return len(space.amplitude) > 1 and chooses_users(space.losses.loss)


@compiled
def _begin_starts(one: Realization, work: Workspace) -> int:
    """Begin at each start that is not random. Returns their number."""
    restarts, space, states = work.restarts, work.restarts.space, work.restarts.states
    count = len(one.h) + 1 if one.warm else work.start_count
    prepare_starts(one, restarts.starts)
    _reset_backoff(one, space)
    for done in range(count):
        # The last start comes first, since its channels decide the backoff.
        index = count - 1 - done
        point = states[index].here.point
        starting_surface(one, restarts.starts, index, count, space.x)
        put_phases(space.x, point)
        locate(space, point)
        if not done:
            _back_off(space)
        first_variables(space.losses, index if count >= len(one.h) else -1)
        put_variables(space, point)
        set_out(space, states[index])
    return count


@compiled
def _reset_backoff(one: Realization, space: Space) -> None:
    for user in range(len(one.snr)):
        space.amplitude[user] = math.sqrt(one.snr[user])


@compiled
def _back_off(space: Space) -> None:
    """Lower the amplitudes, and the loss's channels, to where the sum rate can be computed."""
    loss = space.losses.loss
    factor = safe_backoff(loss.uplink, loss.h) if loss.kind == SUM_RATE else 1.0
    scale(space.amplitude, factor, space.amplitude)
    for user in range(len(loss.h)):
        scale(loss.h[user], factor, loss.h[user])


@compiled
def _finish(one: Realization, work: Workspace) -> None:
    """From the best point to a surface in double precision, and its precoders."""
    space, grid = work.restarts.space, work.grid
    if one.warm:
        find_places(one, grid, grid.warm_places)
    work.moves.hopeful.count = 0
    if len(grid.points) and _may_choose_users(space):
        other_sets(work.restarts, work.moves)
    locate(space, work.restarts.best.point)
    set_surface(one, space.x)
    for b in blocks(one.x):
        one.x[b] = where(abs2(one.x[b]) > _ON_CIRCLE, phase(one.x[b]), one.x[b])
    if len(grid.points):
        _reset_backoff(one, space)
        _exact_channels(one, space)
        _back_off(space)
        search_grid(space, grid, one, work.moves, work.field, work.restarts.starts.key + GRID_KEY)
    _exact_channels(one, space)
    if len(grid.points):
        fit_variables(space, grid.fit, True)
        get_variables(space, grid.fit.variables)
    find_precoders(space.losses, one)


@compiled
def _exact_channels(one: Realization, space: Space) -> None:
    """The whitened channels of `one.x`, and for the loss the same with the backoff."""
    channels(one.exact, one.x, one.h)
    for user in range(len(one.h)):
        scale(one.h[user], space.amplitude[user], space.losses.loss.h[user])
        scale(one.h[user], math.sqrt(one.snr[user]), one.h[user])
