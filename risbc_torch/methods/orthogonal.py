"""`orthogonal`: the paper's model, for any number of users, by a fast first-order iteration."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.model.batch import Batch
from risbc_torch.model.channels import Sizes
from risbc_torch.model.sinr import meets_demands, objective, sinr
from risbc_torch.numerics.precision import working_dtype
from risbc_torch.numerics.tensors import choose, norm2
from risbc_torch.precoding.best import best_precoders, precoding_footprint
from risbc_torch.precoding.loss import Loss, Prices
from risbc_torch.precoding.mrt import mrt, split_power
from risbc_torch.precoding.uplink import safe_backoff
from risbc_torch.problems.base import Problem
from risbc_torch.search.cascade import cascade
from risbc_torch.search.method import Design
from risbc_torch.search.orthogonal.ascent import Ascent
from risbc_torch.search.orthogonal.goal import Goal
from risbc_torch.search.orthogonal.race import Race
from risbc_torch.search.orthogonal.surface import iteration_footprint, surface_of
from risbc_torch.search.phase_grid import refine_on_grid, round_to_grid
from risbc_torch.search.polish import ORTHOGONAL_COSINE, polish, require_room
from risbc_torch.search.starts import MultiStart, divide_out, extend, starting_surfaces

# Up to this N·M a step is cheap and local optima are common, so more starts are the default.
_SMALL = 1024


@dataclass(frozen=True, kw_only=True)
class Orthogonal(MultiStart):
    """Makes all effective channels orthogonal, maximizes their gains, and transmits by MRT.

    A phase grid holds no exactly orthogonal point. With `phase_bits` the orthogonal design is
    therefore only the start of a search on the grid, and the precoders remove the interference.

    Attributes:
        starts: one aligned with each user, then one with all, then random ones. The default is K,
            or K + 4 for N·M ≤ 1024. A warm start replaces them.
        max_iterations: the limit on steps.
        tolerance: stop once a step moves the elements by less than this, in root mean square. The
            objective's relative error is of the order of its square.
        seed: of the random starts.
    """

    tolerance: float = 1e-3

    _name = "orthogonal"
    _honours = frozenset(
        {"min_sinr", "unit_modulus", "phase_bits", "free_power", "warm_start", "history", "certify"}
    )

    def _check(self, problem: Problem, sizes: Sizes) -> None:
        require_room(self._name, sizes)

    def _start_count(self, sizes: Sizes) -> int:
        return self.starts or sizes.users + 4 * (sizes.elements * sizes.antennas <= _SMALL)

    def _footprint(self, sizes: Sizes) -> int:
        n, m, k = sizes
        on_grid = 32 * k * n * m + precoding_footprint(m, k)
        return max(iteration_footprint(sizes, self._start_count(sizes)), on_grid)

    def _design(self, batch: Batch) -> Design:
        problem = batch.problem
        on_circle = problem.unit_modulus or problem.phase_bits is not None
        dtype = working_dtype(batch.snr.device) if self.tolerance >= 1e-4 else torch.complex128
        surface = surface_of(batch, dtype)
        if batch.start is None:
            count = self._start_count(batch.channels.sizes)
            x = starting_surfaces(batch, surface.links, count, self.seed)
        else:
            x = extend(batch.start).to(dtype)[:, None]
        ascent = Ascent(Goal.of(batch), dtype, on_circle)
        race = Race(ascent, self.tolerance, self.max_iterations, batch.history)
        outcome = race.run(surface, x[:, :, None])
        point = polish(batch.links, divide_out(outcome.state.x[:, 0, 0]), unit_modulus=on_circle)
        h = batch.snr.sqrt()[..., None] * point.effective
        if problem.phase_bits is None:
            x, precoders, feasible = point.x, mrt(h, problem), point.cosine <= ORTHOGONAL_COSINE
        else:
            (x, precoders), feasible = _onto_grid(batch, point.x, h, problem.phase_bits), None
        return Design(
            x, precoders, outcome.converged, outcome.iterations, feasible, outcome.history
        )


def _onto_grid(batch: Batch, x: Tensor, h: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """A grid point near x, whose whitened channels are h, and its precoders."""
    problem = batch.problem
    loss = Loss(problem, h.shape[1], h.device)
    powers = split_power(norm2(h), problem)
    scale = (batch.snr * powers).sqrt()[..., None] * safe_backoff(h, loss.demands)
    prices = (
        Prices(0 * powers[:, None], 0 * powers[:, None, :1] + 100) if loss.has_demands else None
    )
    rounded = round_to_grid(x, bits)
    refined = refine_on_grid(loss, cascade(batch.links).mul_(scale[:, None]), rounded, bits, prices)

    def scored(x: Tensor) -> tuple[Tensor, Tensor]:
        h = batch.whitened(x)
        precoders = best_precoders(h, problem)
        sinrs = sinr(h, precoders)
        return precoders, objective(problem, sinrs) * meets_demands(problem, sinrs)

    # The refinement holds the powers still, so the best precoders may yet prefer plain rounding.
    (plain, plain_score), (better, score) = scored(rounded), scored(refined)
    return choose(score >= plain_score, (refined, better), (rounded, plain))
