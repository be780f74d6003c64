"""`dft-ris`: the best precoders for the paper's surface θ_l = exp(−i (l − 1)² / M)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import phasors
from risbc_torch.search.batch import Batch
from risbc_torch.search.fixed_surface import FixedSurface


@dataclass(frozen=True, kw_only=True)
class DftRis(FixedSurface):
    """The phases −(l − 1)² / M, with the precoders that `evaluate` finds for them.

    Args:
        max_iterations: the limit on precoder steps.
    """

    _name = "dft-ris"
    _kernel = FixedSurface._kernel

    def _x(self, batch: Batch) -> Tensor:
        elements, antennas, _ = batch.channels.sizes
        index = torch.arange(elements, dtype=torch.float64, device=batch.snr.device)
        return batch.surface.nearest(phasors(index.square() / antennas)).repeat(len(batch.snr), 1)
