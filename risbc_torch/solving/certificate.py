"""A proven upper bound on the optimum of the two-user orthogonal model (the paper's eq4).

Let Q(ν) = Σ λ_k E_kᴴE_k − ν̄ E₁ᴴE₂ − ν E₂ᴴE₁. At a feasible extended x the objective is xᴴQ(ν)x for
every ν. So for any τ > 0 it is at most Σ τ · λmax(τ^-½ Q τ^-½), since |x_l| ≤ 1. The iteration only
proposes ν and τ: the bound holds however well it converged.
"""

from dataclasses import replace

import torch
from torch import Tensor

from risbc_torch.model.batch import Batch
from risbc_torch.model.channels import Sizes
from risbc_torch.numerics.eigen import eigh
from risbc_torch.numerics.tensors import abs2, put, take
from risbc_torch.problems.base import splits_power_equally
from risbc_torch.problems.weighted_sinr import WeightedSinr
from risbc_torch.search.orthogonal.ascent import State
from risbc_torch.search.orthogonal.goal import Goal
from risbc_torch.search.orthogonal.relaxation import relax, widen
from risbc_torch.search.orthogonal.surface import Surface, surface_of
from risbc_torch.search.starts import extend

# Columns of the relaxation and its steps. A row goes on only while its bound is loose.
_STAGES = ((1, 30), (3, 300), (8, 600))
_LOOSE = (2e-5, 2e-4)
_TOLERANCE = 2e-5


def footprint(sizes: Sizes) -> int:
    """Peak working memory of `upper_bound` per realization, in bytes."""
    length, width = sizes.elements + 1, 2 * sizes.antennas
    return 16 * (6 * length * width + 6 * min(length, width) ** 2 + 400 * length)


def upper_bound(batch: Batch, x: Tensor) -> Tensor:
    """The bound (B,) in units of the objective. `x` (B, N) is any design, and serves as a start.

    `min_sinr` is left out, which can only raise the bound.
    """
    problem = WeightedSinr(1.0, 1.0, unit_modulus=batch.problem.unit_modulus)
    goal = Goal(problem, batch.weights, torch.zeros_like(batch.weights))
    if splits_power_equally(batch.problem):
        return _bound(goal, batch, x) / 2
    # With a free split the objective is linear in the powers: at best, one user has them all.
    alone = [replace(goal, weights=weights) for weights in batch.weights.diag()]
    return torch.maximum(*(_bound(single, batch, x) for single in alone))


def _bound(goal: Goal, batch: Batch, x: Tensor) -> Tensor:
    """A bound on Σ weight_k · snr_k · ‖h_k‖²."""
    surface, keys, factor = surface_of(batch, torch.complex128), batch.keys(0), extend(x)[:, None]
    rows = torch.arange(len(x), device=x.device)
    bounds = torch.full_like(batch.snr[:, 0], torch.inf)
    for stage, (rank, steps) in enumerate(_STAGES):
        factor = widen(factor, rank, keys + stage, 0.2 if stage else 1e-9)
        state = relax(goal, surface, factor, _TOLERANCE, steps).state
        value = (goal.weights * surface.snr * state.gains).sum((1, 2))
        bounds = put(
            bounds, rows, torch.fmin(bounds[rows], _dual_bound(goal, surface, state, value))
        )
        if stage < len(_LOOSE):
            loose = (bounds[rows] > value * (1 + _LOOSE[stage])).nonzero()[:, 0]
            if not loose.shape[0]:
                break
            surface, keys, factor, rows = take((surface, keys, state.x[:, 0], rows), loose)
    # Without the orthogonality, and with every path in phase: a cap, should the iteration fail.
    paths = abs2(batch.links.g).sqrt() * abs2(batch.links.f).sum(-1).sqrt()[:, None]
    reach = paths.sum(-1) + abs2(batch.links.d).sum(-1).sqrt()
    return torch.fmin(bounds, (goal.weights * batch.snr * reach.square()).sum(-1) * (1 + 1e-12))


def _dual_bound(goal: Goal, surface: Surface, state: State, value: Tensor) -> Tensor:
    """The bound for the multipliers of `state`, which are relative to the objective's `value`."""
    scale = value.clamp(min=1e-300)
    slopes = (goal.weights * surface.snr[:, 0] / scale[:, None]).to(torch.complex128)
    nu = torch.view_as_complex(state.dual.multipliers[:, 0, 0].contiguous())
    coupling = torch.stack([slopes[:, 0], -nu.conj(), -nu, slopes[:, 1]], 1)
    terms = surface.terms(surface.rows(state.x).conj_physical())[:, 0]
    force = (coupling[:, None] @ terms).view_as(state.x[:, 0])
    tau = abs2(force).sum(1).sqrt() + 2e-6 * surface.size[:, 0, 0]

    # adjoint is τ^-½ [E₁; E₂]ᴴ. Its triangular factor carries all the eigenvalues that are not 0.
    adjoint = surface.g_conj[:, 0, 0].mT[..., None] * surface.f[:, :, None]
    adjoint[:, -1] = surface.d_conj[:, 0, 0]
    adjoint = adjoint.mul_(tau.rsqrt()[..., None, None]).flatten(2).nan_to_num_(0, 0, 0)
    if adjoint.shape[1] > 1.5 * adjoint.shape[2]:
        adjoint = torch.linalg.qr(adjoint, mode="r").R
    coupled = coupling.view(-1, 1, 2, 2).mT @ adjoint.unflatten(2, (2, -1))
    values = eigh((coupled.flatten(2) @ adjoint.mH).nan_to_num_(0, 0, 0))[0]
    # The margin covers rounding, and the last traces of a returned design's interference.
    largest = values[:, -1].clamp(min=0) + 1e-12 * values.abs().amax(1)
    bound = scale * (tau.sum(1) * largest + 1e-9 * (1 + nu.abs()))
    return bound.masked_fill(~(coupling.isfinite().all(1) & (slopes.real < 1e30).all(1)), torch.inf)
