"""The paper's baselines that leave the surface alone and design only the precoders."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from risbc_torch.model.batch import Batch
from risbc_torch.model.channels import Sizes
from risbc_torch.model.errors import InputError, require_integer
from risbc_torch.numerics.draws import uniform
from risbc_torch.precoding.best import finished, precoding_footprint, standard_precoding
from risbc_torch.precoding.wmmse import MAX_ITERATIONS, Precoding, wmmse
from risbc_torch.precoding.zero_forcing import zero_forcing
from risbc_torch.problems.base import Problem
from risbc_torch.problems.sum_rate import SumRate
from risbc_torch.problems.weighted_sinr import WeightedSinr
from risbc_torch.search.method import Design, Method


def random_surface(batch: Batch, seed: int) -> Tensor:
    """x with phases uniform on the circle, or on the problem's grid; (B, N)."""
    return _surface(uniform(batch.keys(seed), batch.links.g.shape[-1]), batch.problem)


def _surface(turns: Tensor, problem: Problem) -> Tensor:
    """x for θ = exp(2πi · turns), at the nearest phase of the problem's grid if it has one."""
    if problem.phase_bits is not None:
        turns = (turns * 2**problem.phase_bits).round() / 2**problem.phase_bits
    return torch.polar(torch.ones_like(turns), -2 * math.pi * turns)


@dataclass(frozen=True, kw_only=True)
class _FixedSurface(Method):
    max_iterations: int = MAX_ITERATIONS

    _honours: ClassVar[frozenset[str]] = frozenset(
        {"min_sinr", "free_power", "unit_modulus", "phase_bits"}
    )

    def __post_init__(self) -> None:
        require_integer("max_iterations", self.max_iterations)

    def _footprint(self, sizes: Sizes) -> int:
        return super()._footprint(sizes) + precoding_footprint(sizes.antennas, sizes.users)

    @abstractmethod
    def _x(self, batch: Batch) -> Tensor: ...

    def _precode(self, effective: Tensor, problem: Problem) -> Precoding:
        return standard_precoding(effective, problem, self.max_iterations)

    def _design(self, batch: Batch) -> Design:
        x = self._x(batch)
        return Design(x, *self._precode(batch.whitened(x), batch.problem))


@dataclass(frozen=True, kw_only=True)
class NoRis(_FixedSurface):
    """The direct link alone, θ = 0: zero forcing for `WeightedSinr`, WMMSE for `SumRate`.

    Neither knows of demands, so with `min_sinr` the precoders are those that `evaluate` finds.

    Args:
        max_iterations: the limit on WMMSE steps.
    """

    _name: ClassVar[str] = "no-ris"
    _honours: ClassVar[frozenset[str]] = frozenset({"min_sinr", "free_power"})

    def _check(self, problem: Problem, sizes: Sizes) -> None:
        forces_zeros = isinstance(problem, WeightedSinr) and problem.min_sinr is None
        if forces_zeros and sizes.users > sizes.antennas:
            raise InputError(
                f"no-ris uses zero forcing for WeightedSinr, which cannot separate K = "
                f"{sizes.users} users with M = {sizes.antennas} antennas. Use SumRate, or call "
                "evaluate with a theta of zeros."
            )

    def _x(self, batch: Batch) -> Tensor:
        return torch.zeros_like(batch.links.g[:, 0])

    def _precode(self, effective: Tensor, problem: Problem) -> Precoding:
        if problem.min_sinr is not None:
            return super()._precode(effective, problem)
        if isinstance(problem, SumRate):
            return wmmse(effective, problem, self.max_iterations)
        return finished(zero_forcing(effective, problem))


@dataclass(frozen=True, kw_only=True)
class RandomRis(_FixedSurface):
    """Uniformly random phases, with precoders that are globally optimal for two users.

    Args:
        seed: picks the draw, together with the realization's own channels.
        max_iterations: the limit on precoder steps, which only K > 2 takes.
    """

    seed: int = 0

    _name: ClassVar[str] = "random-ris"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("seed", self.seed, 0)

    def _x(self, batch: Batch) -> Tensor:
        return random_surface(batch, self.seed)


@dataclass(frozen=True, kw_only=True)
class DftRis(_FixedSurface):
    """The paper's θ_l = exp(−i (l − 1)² / M), with the precoders of `RandomRis`.

    Args:
        max_iterations: the limit on precoder steps, which only K > 2 takes.
    """

    _name: ClassVar[str] = "dft-ris"

    def _x(self, batch: Batch) -> Tensor:
        count, elements, antennas = batch.links.f.shape
        index = torch.arange(elements, dtype=torch.float64, device=batch.snr.device)
        turns = -index.square() / (2 * math.pi * antennas)
        return _surface(turns, batch.problem).repeat(count, 1)
