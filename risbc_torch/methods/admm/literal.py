"""Algorithms 1 and 2 exactly as printed: physical units, random starts, no acceleration.

Every x-step is solved in full, in double precision, and waits for the host.

Source: Sun, Liu, Peng and Jorswieck, "Resource allocation for reconfigurable intelligent surface
aided broadcast channels".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.methods.admm.updates import Observer, Product, traces, z_step
from risbc_torch.numerics.draws import complex_normal, phases
from risbc_torch.numerics.driver import Iteration, Outcome, iterate
from risbc_torch.numerics.qcqp_step import XStep, solve_exactly
from risbc_torch.numerics.qcqp_unbounded import descend
from risbc_torch.numerics.tensors import choose, clip_to_disc, norm2, put, take
from risbc_torch.search.batch import Batch


class Schedule(NamedTuple):
    """The paper's ρ₀, δ, ε and K_max."""

    penalty: float
    growth: float
    tolerance: float
    max_iterations: int


WEIGHTED_SINR = Schedule(1e-4, 1.01, 1e-5, 100)
SUM_RATE = Schedule(0.01, 5.0, 1e-4, 100)


class Iterate(NamedTuple):
    """The paper's variables. `penalties` holds ρ₁ and ρ₂, and `gaps` ‖x − y‖ and ‖h₂ − z‖."""

    x: Tensor
    y: Tensor
    z: Tensor
    mu1: Tensor
    mu2: Tensor
    penalties: Tensor
    gaps: Tensor
    change: Tensor


def run_literal(
    batch: Batch, schedule: Schedule, seed: int, observe: Observer | None
) -> Outcome[Iterate]:
    """Run the algorithm for the batch's problem."""
    objective, channels = batch.weighted_sum, batch.channels
    noise = objective.noise
    # The paper has one noise power. Unequal ones are whitened to their geometric mean.
    common = noise.sqrt().prod()
    scale, snr = (common / noise).sqrt()[:, None], objective.power / common
    f, g = channels.bs_ris.to(torch.complex128), channels.ris_user * scale
    d = f.new_zeros(len(f), 2, f.shape[2]) if channels.direct is None else channels.direct * scale
    centre = phases(batch.keys(seed), f.shape[1]) if batch.start is None else batch.start
    nearest = XStep(
        f.mH[:, None] * g[:, :, None], d, centre, torch.zeros_like(batch.snr), torch.zeros_like(d)
    )
    second = not objective.linear

    def slopes(gains: Tensor) -> Tensor:
        if second:
            return common.square() * Product.of(snr.expand_as(gains)).slopes(gains)
        return (batch.objective.weights / batch.objective.weights.sum()).expand_as(gains)

    def step(links: XStep, last: Iterate) -> Iterate:
        rho1, rho2 = last.penalties.split(1, 1)
        weights, pull = slopes(norm2(last.z)[:, None].expand(-1, 2)), links.pull
        if second:
            weights = torch.cat([weights[:, :1], -rho2 / 2], 1)
            pull = torch.stack([pull[:, 0], (rho2 * last.z - last.mu2) / rho1], 1)
        centre = last.y - last.mu1 / rho1
        posed = links._replace(centre=centre, weights=2 * weights / rho1, pull=pull)
        x = _x_step(posed, last.x)
        if observe is not None:
            observe(posed, x)
        y, h = clip_to_disc(x + last.mu1 / rho1), links.images(x)
        z, apart = last.z, torch.zeros_like(last.z)
        if second:
            z = z_step(z, h[:, 1] + last.mu2 / rho2, slopes(norm2(h))[:, 1:], rho2)
            apart = h[:, 1] - z
        gaps = torch.stack([norm2(x - y), norm2(apart)], 1).sqrt()
        slow = torch.stack([gaps[:, 0] > last.gaps[:, 0] / 4, gaps[:, 1] > last.gaps[:, 1]], 1)
        penalties = torch.where(slow, schedule.growth * last.penalties, last.penalties)
        change = torch.maximum(norm2(y - last.y), norm2(z - last.z)).sqrt()
        mu1, mu2 = last.mu1 + rho1 * (x - y), last.mu2 + rho2 * apart
        return Iterate(x, y, z, mu1, mu2, penalties, gaps, change)

    def record(links: XStep, now: Iterate) -> dict[str, Tensor]:
        whitened = snr.sqrt() * links.images(now.y)
        return traces(whitened, objective, now.gaps.amax(1), now.change, now.penalties[:, 0])

    solver = Iteration[XStep, Iterate](
        step=step,
        error=lambda _, now: torch.maximum(now.gaps.amax(1), now.change),
        tolerance=schedule.tolerance,
        max_iterations=schedule.max_iterations,
        check_every=1,
        record=record if batch.history else None,
    )
    return iterate(solver, nearest, _first(batch, nearest, schedule.penalty, seed))


def _first(batch: Batch, nearest: XStep, penalty: float, seed: int) -> Iterate:
    """x₀ on the constraint; y₀, z₀ and the multipliers random, unless there is a warm start."""
    x = solve_exactly(nearest).x
    h2 = nearest.images(x)[:, 1]
    elements, antennas = x.shape[1], h2.shape[1]
    draws = complex_normal(batch.keys(seed + 1), 2 * (elements + antennas))
    y, mu1, z, mu2 = draws.split([elements, elements, antennas, antennas], 1)
    if batch.start is not None:
        y, mu1, z, mu2 = batch.start, 0 * mu1, h2, 0 * mu2
    y = clip_to_disc(y)
    gaps = torch.stack([norm2(x - y), norm2(h2 - z)], 1).sqrt()
    return Iterate(x, y, z, mu1, mu2, torch.full_like(gaps, penalty), gaps, gaps[:, 0])


def _x_step(step: XStep, last: Tensor) -> Tensor:
    """The global optimum where the paper's bound on ρ holds, and its null-space step elsewhere."""
    optimum = solve_exactly(step)
    x, rows = choose(optimum.solved, optimum.x, last), (~optimum.convex).nonzero()[:, 0]
    return put(x, rows, descend(*take((step, last), rows))) if len(rows) else x
