"""One chunk of realizations in the scale-free form that methods work on."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from risbc_torch.model.channel_map import ChannelMap, extend, normalized_map
from risbc_torch.model.channels import Channels
from risbc_torch.numerics.draws import fingerprint
from risbc_torch.numerics.tensors import take
from risbc_torch.problems.base import Problem
from risbc_torch.problems.objective import Objective
from risbc_torch.problems.weighted_sum import WeightedSum
from risbc_torch.surfaces.base import Surface


@dataclass(frozen=True, eq=False)
class Batch:
    """Finite channels, whitened to unit noise and unit total power and then normalized.

    Attributes:
        links: the `normalized_map`. The whitened channel is √snr_k · h_k.
        snr: (B, K) float64.
        objective, surface: the two halves of the problem.
        channels: the surface's `diagonal` channels, in physical units. N counts their elements.
        start: the user's warm start as x = conj(θ), (B, N), or None.
        history: whether the user asked for traces.
        spare: the bytes that a search may use beyond its footprint, to do more at a time.
    """

    links: ChannelMap
    snr: Tensor
    objective: Objective
    surface: Surface
    channels: Channels
    start: Tensor | None = None
    history: bool = False
    spare: int = 0

    @property
    def weighted_sum(self) -> WeightedSum:
        """The objective, for a method that solves only the paper's two problems."""
        return cast(WeightedSum, self.objective)

    def whitened(self, x: Tensor) -> Tensor:
        """Effective channels (B, K, M) of x (B, N), for which noise and total power are 1."""
        return self.snr.sqrt()[..., None] * self.links.effective(extend(x.to(torch.complex128)))

    def part(self, rows: Tensor) -> "Batch":
        """Some of the realizations."""
        links, snr, start = take((self.links, self.snr, self.start), rows)
        return replace(self, links=links, snr=snr, start=start, channels=self.channels[rows])

    def keys(self, seed: int) -> Tensor:
        """One key for `numerics.draws` per realization, (B,), from its content and `seed`.

        Position in the batch plays no part, so a draw is the same in every chunking.
        """
        return fingerprint(self.links.sample(), seed)


def prepare(
    channels: Channels, problem: Problem, start: Tensor | None = None, history: bool = False
) -> Batch:
    """Whiten and normalize finite `channels`."""
    objective = problem._objective(channels.sizes, channels.device)
    surface = problem._surface()
    channels = surface.diagonal(channels)
    links, gain = normalized_map(channels)
    snr = gain * (objective.power / objective.noise)
    return Batch(links, snr, objective, surface, channels, start, history)
