"""What `joint` does after its main search: a second look at stuck variables, and the phase grid."""

from dataclasses import replace

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Traced, continue_traces
from risbc_torch.numerics.tensors import choose, put, take
from risbc_torch.precoding.duality import IDLE_LEVEL, powers_of, search_levels
from risbc_torch.precoding.loss import Loss
from risbc_torch.precoding.search import Found, Search
from risbc_torch.search.joint.landscape import Terrain, forces
from risbc_torch.search.phase_grid import refine_on_grid, round_to_grid
from risbc_torch.search.starts import extend

# The angle α, with |x| = cos α, at which an element starts to leave the circle.
_FIRST_ANGLE = 0.3
_GRID_ROUNDS = 2


def second_look(search: Search, terrain: Terrain, found: Found) -> Found:
    """Search on where the optimality conditions fail at the edge of a variable's range.

    A user at zero power and an element at |θ| = 1 have no gradient that would bring them back, even
    where the user deserves power or a smaller modulus would do better.
    """
    problem = search.loss.problem
    slopes, force = forces(search.loss, terrain, found.prices, found.points)
    phases, levels, _ = terrain.split(found.points)
    revive = (levels.abs() < IDLE_LEVEL) & (slopes.levels * levels < -1e-2 * levels.square())
    kept, fresh = [phases, levels], [phases, levels.masked_fill(revive, IDLE_LEVEL)]
    doubtful = revive.any(-1)
    if not problem.unit_modulus and problem.phase_bits is None:
        shrink = force.real[..., :-1] < -10 * search.tolerance
        kept.append(torch.zeros_like(phases[..., :-1]))
        fresh.append(kept[-1] + 0.02 + _FIRST_ANGLE * shrink.to(phases.dtype))
        doubtful = doubtful | shrink.any(-1)
    found = found._replace(points=torch.cat(kept, -1))
    spare = search.max_iterations // 2
    rows = (doubtful[:, 0] & found.converged & (found.iterations <= spare)).nonzero()[:, 0]
    if not rows.shape[0]:
        return found
    before = take(found._replace(history=None), rows)
    after = replace(search, max_iterations=spare).run(
        take(terrain, rows), torch.cat(fresh, -1)[rows], before.prices
    )
    better = choose(after.loss < before.loss, after._replace(history=None), before)
    better = better._replace(iterations=before.iterations + after.iterations)
    merged, history = put(found._replace(history=None), rows, better), found.history
    if history is not None and after.history is not None:
        last, trace = history["objective"][:, -1:], after.history["objective"]
        tail = put(last.repeat(1, trace.shape[1]), rows, torch.maximum(trace, last[rows]))
        history = continue_traces(
            Traced(history, found.iterations),
            Traced({"objective": tail}, merged.iterations - found.iterations),
        )
    return merged._replace(history=history)


def onto_grid(loss: Loss, paths: Tensor, x: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Grid points near x (B, N) and their levels (B, K), for the whitened cascade `paths`."""

    def channels(x: Tensor) -> Tensor:
        return torch.einsum("bn,bnkm->bkm", extend(x), paths)

    x = round_to_grid(x, bits)
    found = search_levels(loss, channels(x))
    for _ in range(_GRID_ROUNDS):
        amplitudes = powers_of(found.points).sqrt()[..., None]
        moved = refine_on_grid(loss, paths * amplitudes, x, bits, found.prices)
        again = search_levels(loss, channels(moved))
        x, found = choose(again.loss < found.loss, (moved, again), (x, found))
    return x, found.points[:, 0]
