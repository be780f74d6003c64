"""Further searches from where `joint` has converged, for gains that no gradient shows."""

from dataclasses import replace

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Traced, continue_traces
from risbc_torch.numerics.minimize import Found, Minimizer
from risbc_torch.numerics.tensors import choose, put, take
from risbc_torch.precoding.duality import IDLE_LEVEL
from risbc_torch.search.joint.space import Space, Whitened


def reopen(minimizer: Minimizer, space: Space, data: Whitened, found: Found) -> Found:
    """Search on where a silent user deserves power, or the surface sees a better coefficient."""
    _, h, levels = space.locate(data, found.points)
    slopes = space.loss.differentiate(h, levels, found.multipliers)
    revive = (levels.abs() < IDLE_LEVEL) & (slopes.gradient * levels < -1e-2 * levels.square())
    kept, fresh, doubtful = space.surface.reopen(
        found.points[..., space.own :], data.pull(slopes), 10 * minimizer.tolerance
    )
    found = found._replace(points=torch.cat([levels, kept], -1))
    starts = torch.cat([levels.masked_fill(revive, IDLE_LEVEL), fresh], -1)
    return restart(minimizer, data, found, (doubtful | revive.any(-1))[:, 0], starts)


def restart(
    minimizer: Minimizer, data: Whitened, found: Found, wanted: Tensor, starts: Tensor
) -> Found:
    """For the `wanted` rows that have steps to spare, the better of `found` and a new search."""
    spare = minimizer.max_iterations // 2
    rows = (wanted & found.converged & (found.iterations <= spare)).nonzero()[:, 0]
    if not rows.shape[0]:
        return found
    before = take(found._replace(history=None), rows)
    minimizer = replace(minimizer, max_iterations=spare)
    after = minimizer.run(take(data, rows), starts[rows], before.multipliers)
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
