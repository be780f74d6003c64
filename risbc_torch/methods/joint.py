"""`joint`: the problem itself, with interference, over the surface and the precoders at once.

    maximize the objective of the SINRs  over θ on the surface and precoders within the budget.

The objective's loss reduces the precoders to a few variables, such as K uplink powers. One L-BFGS
search moves those and the surface's phases together.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.model.channel_map import Cascaded, divide_out, extend
from risbc_torch.model.channels import Sizes
from risbc_torch.numerics.minimize import Minimizer
from risbc_torch.numerics.precision import working_dtype
from risbc_torch.numerics.tensors import cast
from risbc_torch.search.batch import Batch
from risbc_torch.search.joint.restarts import reopen
from risbc_torch.search.joint.space import Space, Whitened
from risbc_torch.search.method import SURFACES, Design
from risbc_torch.search.phase_grid import search_grid
from risbc_torch.search.starts import MultiStartMethod, favoured_users, starting_surfaces


@dataclass(frozen=True, kw_only=True)
class Joint(MultiStartMethod):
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
    _objectives = ("sum-rate",)
    _honours = SURFACES | {"min_sinr", "warm_start", "history", "cascaded channels"}

    def _start_count(self, users: int) -> int:
        return self.starts or users + 2

    def _footprint(self, sizes: Sizes) -> int:
        n, m, k = sizes
        per_start = 400 * (n + k) + 160 * k * (k + m)
        return 48 * (n + 1) * m * (k + 1) + self._start_count(k) * per_start

    def _design(self, batch: Batch) -> Design:
        loss, users, device = batch.objective.loss, batch.snr.shape[1], batch.snr.device
        # Demands must be met to six digits, which single precision cannot resolve.
        dtype = working_dtype(device) if loss.demands is None else torch.complex128
        links = cast(batch.links, dtype)
        data = Whitened(Cascaded(links.columns()), batch.snr.sqrt()[:, None, :, None])
        if batch.start is None:
            x = starting_surfaces(batch, links, self._start_count(users), self.seed)
        else:
            x = extend(batch.start).to(dtype)[:, None].expand(-1, users + 1, -1)
        h = data.effective(x)
        backoff = loss.backoff(h[:, -1])
        data = data._replace(amplitude=data.amplitude * backoff[:, None])
        own = loss.start(h * backoff[:, None], favoured_users(x.shape[1], users, device))
        space = Space(loss, batch.surface.continuous(), own.shape[-1])

        def record(data: Whitened, points: Tensor) -> dict[str, Tensor]:
            return {"objective": batch.objective.value(space.sinrs(data, points)[:, 0])}

        minimizer = Minimizer(
            space.probe,
            None if loss.demands is None else space.shortfall,
            self.tolerance,
            self.max_iterations,
            record if batch.history else None,
        )
        found = minimizer.run(data, torch.cat([own.to(x.real.dtype), x.angle()], -1))
        found = reopen(minimizer, space, data, found)
        own, rest = found.points[:, 0].to(torch.float64).tensor_split([space.own], -1)
        x = divide_out(space.surface.coefficients(rest, x.shape[-1]))
        if batch.surface.levels:
            x, precoders = search_grid(batch, x)
        else:
            precoders = loss.precoders(batch.whitened(x), own, backoff)
        return Design(x, precoders, found.converged, found.iterations, history=found.history)
