"""The loss of the capacity, with water-filling over the eigenmodes inside: `problems.capacity`."""

import math

import numpy as np

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import SmallMatrix, SmallReals, SmallVector, blocks
from risbc_torch.kernels.language.records import Arena, Record, is_set
from risbc_torch.kernels.numerics.linalg import (
    combine,
    copy,
    fill,
    inner,
    norm2,
    normalize,
    scale,
    squared,
)
from risbc_torch.kernels.precoding.loss import Loss
from risbc_torch.kernels.precoding.water_filling import water_fill
from risbc_torch.problems.capacity import LEAST_MODE, LEAST_SEARCHED_MODE

_MOST_SWEEPS = 30
# Squared cosines below which two rows count as orthogonal: in a search, and in the end.
_SEARCH_COSINE, _FINAL_COSINE = 1e-13, 1e-30


class Modes(Record):
    """The eigenmodes of A Aᴴ, where A is H or, if that has fewer rows, its transpose."""

    rows: SmallMatrix  # Uᴴ A, whose rows are orthogonal
    rotation: SmallMatrix  # Uᴴ
    gains: SmallReals  # the eigenvalues
    shares: SmallReals  # of the power
    ones: SmallReals
    heights: SmallReals
    mix: SmallVector
    pull: SmallVector


def new_modes(arena: Arena, users: int, antennas: int) -> Modes:
    """Room for the decomposition."""
    count, length = sorted((users, antennas))
    return Modes(
        arena,
        **dict.fromkeys(("gains", "shares", "heights", "mix"), count),
        rows=(count, length),
        rotation=(count, count),
        ones=np.ones(count),
        pull=length,
    )


@inlined
def _is_tall(h: SmallMatrix) -> bool:
    return len(h) > len(h[0])


@compiled
def _decompose(h: SmallMatrix, modes: Modes, cosine: float, stop: int) -> None:
    """Jacobi's method: rotate pairs of rows until all are orthogonal."""
    rows, count, whole = modes.rows, len(modes.rows), 0.0
    for i in range(count):
        for n in range(len(rows[i])):
            rows[i, n] = h[n, i] if _is_tall(h) else h[i, n]
        fill(modes.rotation[i], 0.0)
        modes.rotation[i, i] = 1.0
        whole += norm2(rows[i])
    for _ in range(_MOST_SWEEPS):
        turned = False
        for i in range(count):
            for j in range(i):
                turned |= _orthogonalize(modes, i, j, cosine, 1e-18 * whole)
        if not turned or is_set(stop):
            break


@inlined
def _orthogonalize(modes: Modes, i: int, j: int, cosine: float, noise: float) -> bool:
    """Rotate rows i and j, unless they are orthogonal or one is no more than noise."""
    first, second = norm2(modes.rows[i]), norm2(modes.rows[j])
    overlap = inner(modes.rows[i], modes.rows[j])
    if squared(overlap) <= cosine * first * second or min(first, second) <= noise:
        return False
    gap = (second - first) / 2
    tangent = 1 / (gap + math.copysign(math.sqrt(gap * gap + squared(overlap)), gap))
    c = 1 / math.sqrt(1 + tangent * tangent * squared(overlap))
    s = overlap * (c * tangent)
    _rotate(modes.rows[i], modes.rows[j], c, s)
    _rotate(modes.rotation[i], modes.rotation[j], c, s)
    return True


@inlined
def _rotate(x: SmallVector, y: SmallVector, c: float, s: complex) -> None:
    for b in blocks(x):
        x[b], y[b] = c * x[b] - s.conjugate() * y[b], s * x[b] + c * y[b]


@compiled
def _share_power(modes: Modes, least: float) -> None:
    gains, strongest = modes.gains, 0.0
    for i in range(len(gains)):
        gains[i], modes.shares[i] = norm2(modes.rows[i]), 0.0
        strongest = max(strongest, gains[i])
    for i in range(len(gains)):
        gains[i] = gains[i] if gains[i] > least * strongest else 0.0
    water_fill(gains, modes.ones, 1.0, modes.heights, modes.shares)


@compiled
def differentiate_capacity(loss: Loss, modes: Modes, stop: int) -> float:
    """−log of the SNR that every stream would need for the same capacity, and its pull on h."""
    gains, shares, count, mean = modes.gains, modes.shares, len(modes.gains), 0.0
    _decompose(loss.h, modes, _SEARCH_COSINE, stop)
    _share_power(modes, LEAST_SEARCHED_MODE)
    for i in range(count):
        mean += math.log1p(shares[i] * gains[i]) / count
    common = math.expm1(mean) + 1e-30
    for i in range(count):
        slope = 2 / count * (1 + 1 / common) * shares[i] / (1 + shares[i] * gains[i])
        scale(modes.rows[i], slope, modes.rows[i])
    for row in range(count):
        for i in range(count):
            modes.mix[i] = modes.rotation[i, row].conjugate()
        combine(modes.rows, modes.mix, modes.pull)
        if _is_tall(loss.h):
            for n in range(len(modes.pull)):
                loss.pull[n, row] = modes.pull[n]
        else:
            copy(modes.pull, loss.pull[row])
    return -math.log(common)


@compiled
def streams(h: SmallMatrix, modes: Modes, out: SmallMatrix, snrs: SmallReals, stop: int) -> None:
    """The precoders of the streams, strongest first, and their SNRs."""
    gains, best = modes.gains, 0
    _decompose(h, modes, _FINAL_COSINE, stop)
    _share_power(modes, LEAST_MODE)
    for stream in range(len(gains)):
        for i in range(len(gains)):
            best = i if gains[i] > gains[best] else best
        if gains[best] == 0:
            break
        for m in range(len(out[stream])):
            tall = _is_tall(h)
            out[stream, m] = modes.rotation[best, m].conjugate() if tall else modes.rows[best, m]
        normalize(out[stream])
        scale(out[stream], math.sqrt(modes.shares[best]), out[stream])
        snrs[stream], gains[best] = modes.shares[best] * gains[best], 0.0
