"""Points of the unit circle and disc, lane by lane. The library's sine and cosine take scalars."""

import math

from risbc_torch.kernels.language import inlined
from risbc_torch.kernels.language.lanes import (
    Lanes,
    abs2,
    absolute,
    conj,
    from_parts,
    imag,
    maximum,
    nearest,
    real,
    sqrt,
    where,
)

# Below this square a number counts as zero, in single precision too.
_LEAST_SQUARE = 1e-37


@inlined
def phase(z: Lanes) -> Lanes:
    """z / |z|, and 1 where z is zero."""
    size = abs2(z)
    return where(size > _LEAST_SQUARE, z * (1 / sqrt(size)), 1.0)


@inlined
def clip_to_disc(z: Lanes) -> Lanes:
    """The nearest point with |z| ≤ 1."""
    return z * (1 / sqrt(maximum(abs2(z), 1.0)))


@inlined
def phasor(angle: Lanes) -> Lanes:
    """exp(i · angle) to single precision, by Taylor series within ±π/2 of a multiple of π."""
    turns = nearest(angle * (1 / math.pi))
    # 3.140625 has few digits, so that its multiples are exact.
    t = angle - 3.140625 * turns - (math.pi - 3.140625) * turns
    s = t * t
    sine = -1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880 + s * (-1 / 39916800))))
    cosine = 1 / 24 + s * (-1 / 720 + s * (1 / 40320 + s * (-1 / 3628800 + s * (1 / 479001600))))
    sign = 1 - 2 * absolute(turns - 2 * nearest(0.5 * turns))
    return sign * from_parts(1 + s * (s * cosine - 0.5), t + t * s * sine)


@inlined
def angle_of(z: Lanes) -> Lanes:
    """The angle of z to single precision; 0 where z is zero."""
    unit = phase(z)
    x, y = real(unit), imag(unit)
    guess = math.pi / 2 * (1 - x / (absolute(x) + absolute(y)))
    guess = where(y < 0.0, -guess, guess)
    # The guess is within 0.08, where two terms of the series of asin give the rest.
    sine = imag(unit * conj(phasor(guess)))
    return guess + sine * (1 + sine * sine * (1 / 6 + sine * sine * (3 / 40)))
