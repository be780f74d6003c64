"""Counter-based random numbers: one stream per row, the same on every device.

Torch's generators give different numbers on CPU and CUDA, and tie a row's draw to its position.
Here a draw is a hash (the SplitMix64 finalizer) of the row's key and a counter.

Source: Steele, Lea and Flood, "Fast splittable pseudorandom number generators" (2014).
"""

import math

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import phasors, unit_rows


def signed(bits: int) -> int:
    """The int64 with the same lowest 64 bits."""
    return (int(bits) + 2**63) % 2**64 - 2**63


STRIDE = signed(0x9E3779B97F4A7C15)
MIX_SHIFTS = (30, 27, 31)
MIX_FACTORS = (signed(0xBF58476D1CE4E5B9), signed(0x94D049BB133111EB))
FINGERPRINT_RESOLUTION = 2**14


def _shift(z: Tensor, bits: int) -> Tensor:
    return (z >> bits) & (2 ** (64 - bits) - 1)


def _mix(z: Tensor) -> Tensor:
    z = (z ^ _shift(z, MIX_SHIFTS[0])) * MIX_FACTORS[0]
    z = (z ^ _shift(z, MIX_SHIFTS[1])) * MIX_FACTORS[1]
    return z ^ _shift(z, MIX_SHIFTS[2])


def fingerprint(parts: list[Tensor], seed: int) -> Tensor:
    """An int64 key per row from the directions of complex (B, n) parts, blind to their scale."""
    planes = torch.view_as_real(torch.cat([unit_rows(part) for part in parts], -1)).flatten(1)
    digits = (planes * FINGERPRINT_RESOLUTION).round().to(torch.int64)
    places = torch.arange(1, digits.shape[1] + 1, device=digits.device) * STRIDE
    return _mix(_mix(_mix(digits + places).sum(-1)) + signed(seed))


def uniform(keys: Tensor, *shape: int) -> Tensor:
    """float64 numbers in (0, 1) of shape (B, *shape), one stream for each of the B keys."""
    counters = torch.arange(1, math.prod(shape) + 1, device=keys.device) * STRIDE
    bits = _shift(_mix(_mix(keys)[:, None] + counters), 12)
    return ((bits.to(torch.float64) + 0.5) * 2.0**-52).reshape(len(keys), *shape)


def phases(keys: Tensor, *shape: int) -> Tensor:
    """Points uniform on the unit circle, complex128 of shape (B, *shape)."""
    return phasors(2 * math.pi * uniform(keys, *shape))


def complex_normal(keys: Tensor, *shape: int) -> Tensor:
    """CN(0, 1) numbers, complex128 of shape (B, *shape)."""
    return (-uniform(~keys, *shape).log()).sqrt() * phases(keys, *shape)
