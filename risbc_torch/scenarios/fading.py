"""Rician fading whose realization i depends only on the seed and i."""

import math

import numpy as np
import torch
from torch import Tensor

# Entries made at a time: few enough that the temporaries stay in the cache.
_BLOCK = 2**16


def fill_rician(
    out: Tensor, mean: np.ndarray, deviation: float, stream: np.random.SeedSequence, first: int
) -> None:
    """Fill `out`, (B, n) on the CPU, with mean + deviation · CN(0, 1) from realization `first` on.

    Each entry takes exactly one word of the stream (Box-Muller on its two halves), so the
    generator can jump to any realization. NumPy keeps the raw words the same in every release,
    which it does not promise for its distributions.
    """
    count, entries = out.shape
    generator = np.random.PCG64(stream).advance(first * entries)
    real_mean, imag_mean = (torch.from_numpy(part.copy()) for part in (mean.real, mean.imag))
    for block in torch.view_as_real(out).split(max(1, min(count, _BLOCK // entries))):
        words = generator.random_raw((len(block), entries))
        radius, angle = (
            torch.from_numpy(half.view(np.int64)).to(torch.float64)
            for half in (words >> np.uint64(32), words & np.uint64(2**32 - 1))
        )
        radius.add_(0.5).mul_(2.0**-32).log_().neg_().sqrt_().mul_(deviation)
        angle.mul_(2 * math.pi * 2.0**-32)
        # Real operations only: complex ones round differently in the tail of a vector loop,
        # which would tie the last bit to the batch size.
        block[..., 0] = angle.cos().mul_(radius).add_(real_mean)
        block[..., 1] = angle.sin_().mul_(radius).add_(imag_mean)
