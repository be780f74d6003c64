"""`joint`: the problem itself, with interference, over the surface and the precoders at once.

    optimize the objective of the SINRs  over θ on the surface and precoders within the budget.

The objective's loss reduces the precoders to a few variables, such as K uplink powers. One L-BFGS
search moves those and the surface's phases together, from as many starts as the optima call for.

The method is our own. Its parts name their sources: the losses in `precoding`, and
`numerics.lbfgs`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.methods.joint.exploration import (
    MOST_STARTS,
    Field,
    explore,
    explore_with_demands,
    finalists,
    first_round,
    least_random_starts,
)
from risbc_torch.methods.joint.restarts import (
    Restarts,
    copies,
    restart_footprint,
)
from risbc_torch.methods.joint.served_users import follow_up, other_sets, search_users
from risbc_torch.model.channel_map import Cascaded, divide_out
from risbc_torch.model.channels import Sizes
from risbc_torch.numerics.driver import MOST_ITERATIONS
from risbc_torch.numerics.minimize import Found, Minimizer
from risbc_torch.numerics.precision import working_dtype
from risbc_torch.numerics.tensors import cast
from risbc_torch.precoding.loss import Loss, RateLoss
from risbc_torch.search.batch import Batch
from risbc_torch.search.grid_moves import Candidates
from risbc_torch.search.method import SURFACES, Design
from risbc_torch.search.phase_grid import Alternatives, search_grid
from risbc_torch.search.space import Space, Whitened
from risbc_torch.search.starts import (
    MultiStartMethod,
    aligned_surfaces,
    favoured_users,
    starting_surfaces,
    warm_surface,
)


@dataclass(frozen=True, kw_only=True)
class Joint(MultiStartMethod):
    """L-BFGS on the surface and the precoders at once, then a search over the served users.

    It solves every problem as it is stated, with interference, for any K and any surface.

    Args:
        starts: the least number of starts. By default there is one aligned with each user, one
            with all, and as many random ones as the realization's optima call for. A warm start
            replaces them.
        max_iterations: the limit on the steps that lead to a design, from its start through the
            restarts that improved it. Other starts run side by side, with the same limit.
        tolerance: stop once a step promises a relative gain in SINR of less than this.
        seed: of the random starts.

    Example:
        >>> channels = rb.scenario("jiang", elements=8).draw(2)
        >>> problem = rb.SumRate("20 dBm", "-85 dBm")
        >>> rb.solve(channels, problem, rb.Joint(starts=32)).method
        'joint'
    """

    tolerance: float = 1e-6

    _name = "joint"
    _objectives = None
    _retries_demands = True
    _honours = SURFACES | {
        "min_sinr",
        "constraints",
        "free_power",
        "warm_start",
        "history",
        "cascaded channels",
    }
    _kernel = frozenset(
        {"sum-rate", "efficiency", "balancing", "capacity", "circle", "disc", "grid", "practical"}
    )

    def _start_count(self, users: int) -> int:
        """The starts that are not random."""
        return min(self.starts or users + 1, users + 1)

    def _random_count(self, loss: Loss, sizes: Sizes) -> int:
        """The least number of random starts."""
        return max(least_random_starts(loss, sizes), (self.starts or 0) - sizes.users - 1)

    def _footprint(self, sizes: Sizes) -> int:
        n, m, k = sizes
        field = 16 * (n + k * k) * (2 * MOST_STARTS + (self.starts or 0))
        moves = max(k + 2, min(k * k, 32)) * (400 * (n + k) + 200 * k * (k + m))
        return 16 * (n + 1) * m * (k + 1) + copies(sizes) * restart_footprint(sizes) + moves + field

    def _design(self, batch: Batch) -> Design:
        objective, users, device = batch.objective, batch.snr.shape[1], batch.snr.device
        loss, surface = objective.loss, batch.surface.continuous()
        # Demands must be met to six digits, which single precision cannot resolve.
        dtype = torch.complex128 if loss.constrained else working_dtype(device)
        links = cast(batch.links, dtype)
        aligned = aligned_surfaces(links)
        if batch.start is None:
            x = starting_surfaces(batch, aligned, self._start_count(users), self.seed)
            outer = surface.start(x)
        else:
            x = warm_surface(batch.start).to(dtype)[:, None]
            outer = surface.variables(x).expand(-1, users + 1, -1)
        data = Whitened(Cascaded(links.columns()), batch.snr.sqrt()[:, None, :, None])
        h = data.effective(surface.coefficients(outer, x.shape[2]))
        backoff = loss.backoff(h[:, -1])
        h = h * backoff[:, None]
        data = Whitened(data.links, data.amplitude * backoff[:, None], loss.gauge(h[:, -1]))
        own = loss.gauged(data.gauge).start(h, favoured_users(outer.shape[1], users, device))
        space = Space(loss, surface, own.shape[-1])

        def record(data: Whitened, points: Tensor) -> dict[str, Tensor]:
            value = objective.value_at(*space.locate(data, points)[1:])
            return {"merit": objective.sign * value[:, 0]}

        minimizer = Minimizer(
            space.probe,
            space.shortfall if loss.constrained else None,
            self.tolerance,
            min(self.max_iterations, MOST_ITERATIONS),
            record if batch.history else None,
            space.arrived,
            space.retract,
        )
        sizes, keys = batch.channels.sizes, batch.keys(self.seed)
        room = len(keys) * copies(sizes) + batch.spare // restart_footprint(sizes)
        restarts = Restarts(minimizer, space, data, room)
        choosing = loss.choosing_users() if users > 1 else None
        least = self._random_count(loss, sizes) if batch.start is None else 0
        starts = torch.cat([own.to(outer.dtype), outer], -1)
        found, field = _search(restarts, starts, least, keys, choosing, aligned)

        def designs(points: Tensor) -> Candidates:
            own, outer = points.to(torch.float64).tensor_split([space.own], -1)
            return Candidates(divide_out(surface.coefficients(outer, aligned.shape[2])), own)

        x, own = (part[:, 0] for part in designs(found.points))
        if batch.surface.levels:
            neighbours = None
            if choosing is not None:
                neighbours = designs(other_sets(restarts, choosing, aligned, found))
            optima = designs(field.points.where(field.losses.isfinite()[..., None], found.points))
            others = Alternatives(neighbours, optima, field.made)
            memory = self._footprint(batch.channels.sizes)
            x, precoders = search_grid(batch, x, self, memory, others)
        else:
            h = batch.whitened(x)
            precoders = objective.refined(h, loss.precoders(h, own, backoff))
        history = found.history and {"objective": objective.sign * found.history["merit"]}
        return Design(x, precoders, found.converged, found.iterations, history=history)


def _search(
    restarts: Restarts,
    starts: Tensor,
    least: int,
    keys: Tensor,
    choosing: RateLoss | None,
    aligned: Tensor,
) -> tuple[Found, Field]:
    """The best continuous design, with at `least` so many random starts; none for a warm start."""
    found, field = first_round(restarts, starts)
    if not least:
        found = restarts.leave_saddle(found)
    if choosing is not None:
        found = search_users(restarts, choosing, aligned, found)
    if least and found.multipliers is not None:
        found, field = explore_with_demands(restarts, found, field, least, keys)
    elif least:
        searched = found.loss
        found, field = explore(restarts, found, field, least, keys)
        if choosing is not None:
            ends = finalists(restarts, found, field, searched, starts.shape[1])
            found = follow_up(restarts, choosing, aligned, found, ends)
    return restarts.reopen_surface(found), field
