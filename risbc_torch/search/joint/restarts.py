"""Further searches from where `joint` has converged, for gains that no gradient shows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risbc_torch.model.channels import Sizes
from risbc_torch.model.solution import join_traces
from risbc_torch.numerics.draws import phases
from risbc_torch.numerics.driver import Traced, continue_traces
from risbc_torch.numerics.minimize import Found, Minimizer
from risbc_torch.numerics.tensors import choose, take, tree_map
from risbc_torch.search.joint.space import Space, Whitened

# A restart has won, and is worth following up, if it gains this multiple of the tolerance.
LEAST_GAIN = 100
# Most restarts are beaten at once, so they are checked more often than the first search.
CHECK_EVERY = 2
# A first search is slow from this many steps: with up to so many users, and with more.
FEW_USERS, SLOW_STEPS, SLOW_STEPS_OF_MANY = 4, 32, 24
MOST_RANDOM_STARTS = 32
# The surface is reopened where an element could gain this multiple of the tolerance.
REOPENING_GAIN, MOST_REOPENINGS = 10, 3
# Added to a realization's key, for a stream of random numbers of their own.
RANDOM_KEY = 1


def random_start_count(users: int) -> int:
    """How many starts `Restarts.at_random` makes."""
    return min(users**2, MOST_RANDOM_STARTS)


def copies(sizes: Sizes) -> int:
    """How many restarts of a realization run at a time. Each has its own copy of the channels."""
    elements, antennas, users = sizes
    return max(1, min(2**15 // ((elements + 1) * antennas * users), users + 2))


@dataclass(frozen=True)
class Restarts:
    """Searches that set out to beat what has been found for each row of `data`."""

    minimizer: Minimizer
    space: Space
    data: Whitened

    def at_random(self, found: Found, keys: Tensor) -> Found:
        """More random starts where the search was slow: the mark of a loss with many minima."""
        paths = self.data.links.paths
        slow = SLOW_STEPS if paths.shape[2] <= FEW_USERS else SLOW_STEPS_OF_MANY
        rows = (found.iterations >= slow).nonzero()[:, 0]
        if not len(rows):
            return found
        count = random_start_count(paths.shape[2])
        x = phases(keys[rows] + RANDOM_KEY, count, paths.shape[1]).to(paths.dtype)
        nobody = torch.zeros(x.shape[1], paths.shape[2], dtype=torch.bool, device=x.device)
        return self.run(found, rows, self.space.points(take(self.data, rows), x, nobody))

    def reopen_surface(self, found: Found) -> Found:
        """Search on where the surface sees a better coefficient for some element."""
        space, active, tolerance = self.space, found.converged, self.minimizer.tolerance
        for _ in range(MOST_REOPENINGS):
            _, h, own = space.locate(self.data, found.points)
            pull = self.data.pull(space.loss.differentiate(h, own, found.multipliers))
            kept, fresh, doubtful = space.surface.reopen(
                found.points[..., space.own :], pull, REOPENING_GAIN * tolerance
            )
            rows, before = (doubtful[:, 0] & active).nonzero()[:, 0], found.loss
            found = found._replace(points=torch.cat([own, kept], -1))
            found = self.run(found, rows, torch.cat([own, fresh], -1)[rows])
            active = found.loss < before - LEAST_GAIN * tolerance
            if not len(rows) or not active.any():
                break
        return found

    def run(self, found: Found, rows: Tensor, starts: Tensor) -> Found:
        """The better of `found` and a search from `starts` (R, S, n) for each of R `rows`.

        A row may be named more than once. One that has spent half of its steps is left as it is.
        """
        spare = self.minimizer.max_iterations // 2
        able = (found.converged & (found.iterations <= spare))[rows].nonzero()[:, 0]
        if not len(able):
            return found
        rows, starts = take((rows, starts), able)
        minimizer = replace(self.minimizer, max_iterations=spare, check_every=CHECK_EVERY)
        count, length, users, antennas = self.data.links.paths.shape
        size = count * copies(Sizes(length - 1, antennas, users))
        parts = [
            minimizer.run(
                take(self.data, some), points, take(found.multipliers, some), found.loss[some]
            )
            for some, points in zip(rows.split(size), starts.split(size), strict=True)
        ]
        plain = [part._replace(history=None) for part in parts]
        traces = [part.history for part in parts if part.history is not None]
        new = tree_map(lambda *leaves: torch.cat(leaves), *plain)
        return _merge(found, rows, new._replace(history=join_traces(traces) if traces else None))


def _merge(found: Found, rows: Tensor, new: Found) -> Found:
    """Each row's best result. Searches for one row count as running side by side."""

    def most(floor: Tensor, values: Tensor) -> Tensor:
        index = rows.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
        return floor.scatter_reduce(0, index, values, "amax")

    least, zeros = -most(-found.loss, -new.loss), torch.zeros_like(found.iterations)
    winner = most(zeros, torch.arange(len(rows), device=rows.device) * (new.loss == least[rows]))
    best = take(new._replace(history=None), winner)
    merged = choose(least < found.loss, best, found._replace(history=None))
    steps, history = most(zeros, new.iterations), found.history
    if history is not None and new.history is not None:
        trace = new.history["merit"]
        tail = most(history["merit"][:, -1:].expand(-1, trace.shape[1]), trace)
        history = continue_traces(Traced(history, found.iterations), Traced({"merit": tail}, steps))
    return merged._replace(iterations=found.iterations + steps, history=history)
