"""`joint`: the weighted sum rate itself, over the surface and the precoders at once."""

from dataclasses import dataclass
from functools import partial

import torch

from risbc_torch.model.batch import Batch
from risbc_torch.model.channels import Sizes
from risbc_torch.numerics.precision import working_dtype
from risbc_torch.precoding.duality import first_levels, precoders_at
from risbc_torch.precoding.loss import Loss
from risbc_torch.precoding.search import Search
from risbc_torch.precoding.uplink import safe_backoff
from risbc_torch.problems.sum_rate import SumRate
from risbc_torch.search.cascade import cascade
from risbc_torch.search.joint import landscape
from risbc_torch.search.joint.finishing import onto_grid, second_look
from risbc_torch.search.joint.landscape import Terrain
from risbc_torch.search.method import Design
from risbc_torch.search.starts import (
    MultiStart,
    divide_out,
    extend,
    favoured_users,
    starting_surfaces,
)


@dataclass(frozen=True, kw_only=True)
class Joint(MultiStart):
    """L-BFGS on the surface's phases and K uplink powers, from which duality gives the precoders.

    Attributes:
        starts: K + 2 by default: one aligned with each user, one with all, the rest random. The
            losers are dropped early. A warm start replaces them.
        max_iterations: the limit on steps.
        tolerance: stop once a step promises a relative gain in SINR of less than this.
        seed: of the random starts.
    """

    tolerance: float = 1e-6

    _name = "joint"
    _problems = (SumRate,)
    _honours = frozenset({"min_sinr", "unit_modulus", "phase_bits", "warm_start", "history"})

    def _start_count(self, users: int) -> int:
        return self.starts or users + 2

    def _footprint(self, sizes: Sizes) -> int:
        n, m, k = sizes
        per_start = 400 * (n + k) + 160 * k * (k + m)
        return 48 * (n + 1) * m * (k + 1) + self._start_count(k) * per_start

    def _design(self, batch: Batch) -> Design:
        problem, users, device = batch.problem, batch.snr.shape[1], batch.snr.device
        loss = Loss(problem, users, device)
        # Demands must be met to six digits, which single precision cannot resolve.
        dtype = torch.complex128 if loss.has_demands else working_dtype(device)
        links = batch.links.to(dtype)
        terrain = Terrain(cascade(links).flatten(2), batch.snr.sqrt()[:, None, :, None])
        if batch.start is None:
            x = starting_surfaces(batch, links, self._start_count(users), self.seed)
        else:
            x = extend(batch.start).to(dtype)[:, None].expand(-1, users + 1, -1)
        h = terrain.channels(x)
        backoff = safe_backoff(h[:, -1], loss.demands)
        terrain = terrain._replace(amplitude=terrain.amplitude * backoff[:, None])
        favoured = favoured_users(x.shape[1], users, device)
        levels = first_levels(loss, h * backoff[:, None], favoured).to(x.real.dtype)

        search = Search(
            loss,
            partial(landscape.probe, loss),
            landscape.sinrs,
            self.tolerance,
            self.max_iterations,
            batch.history,
        )
        found = search.run(terrain, torch.cat([x.angle(), levels], -1))
        found = second_look(search, terrain, found)
        points = found.points.to(torch.float64)
        x, levels = divide_out(terrain.surface(points)[0][:, 0]), terrain.split(points)[1][:, 0]
        if problem.phase_bits is not None:
            paths = cascade(batch.links) * terrain.amplitude
            x, levels = onto_grid(loss, paths, x, problem.phase_bits)
        precoders = precoders_at(loss, batch.whitened(x), levels, backoff)
        return Design(x, precoders, found.converged, found.iterations, history=found.history)
