"""Sparse scattering: a few plane waves with independent CN(0, 1/paths) gains.

This is the narrowband form of the Saleh-Valenzuela model, with one ray to a cluster and with
directions that are uniform over the sphere.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import SeedSequence

from risbc_torch.scenarios import fading, geometry
from risbc_torch.scenarios.arrays import Array

MAX_PATHS = 1000

# Entries of steering vectors that are held at a time, which bounds the memory beside the result.
_BLOCK = 2**20


def fill_paths(
    out: np.ndarray,
    ends: Sequence[Array],
    paths: int,
    missed: float,
    stream: SeedSequence,
    first: int,
) -> None:
    """Fill `out`, (B, entries), with a sum of plane waves whose mean power is 1 in each entry.

    Each path has streams of its own, so it is the same for any arrays and any number of paths.

    Args:
        ends: the link's one or two arrays. The entries run over the last one fastest.
        missed: the share of each gain's power that the estimate misses. Directions are known.
    """
    rows = max(1, _BLOCK // (paths * sum(array.count for array in ends)))
    for start in range(0, len(out), rows):
        block = out[start : start + rows]
        gains, directions = _draw_paths(len(block), paths, missed, stream, first + start)
        waves = [array.steering(directions[:, :, end]) for end, array in enumerate(ends)]
        if len(ends) == 2:
            # By real factors, and below by one product per realization, so that the rounding
            # does not depend on the batch.
            gains = gains.real * waves[0] + gains.imag * (1j * waves[0])
        block[:] = (gains.mT @ waves[-1]).reshape(block.shape)


def _draw_paths(
    count: int, paths: int, missed: float, stream: SeedSequence, first: int
) -> tuple[np.ndarray, np.ndarray]:
    """The gains, (B, paths, 1), and the directions at two ends, (B, paths, 2, 3)."""
    gains, uniform = np.empty((count, paths, 1), np.complex128), np.empty((count, paths, 4))
    zero, deviation = np.zeros((1, 1)), np.full((1, 1), math.sqrt(1 / paths))
    for path in range(paths):
        of_gain, of_directions = fading.branch(stream, path).spawn(2)
        fading.fill_estimate(gains[:, path], zero, deviation, missed, of_gain, first)
        uniform[:, path] = fading.uniform(count, 4, of_directions, first)
    return gains, geometry.on_sphere(uniform.reshape(count, paths, 2, 2))
