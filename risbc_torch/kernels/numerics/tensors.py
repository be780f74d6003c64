"""The circle, the disc, logarithms and powers, lane by lane. The library's take scalars."""

import math

from risbc_torch.kernels.language import inlined
from risbc_torch.kernels.language.binary import binary_exponent, power_of_two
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


@inlined
def logarithm(x: Lanes) -> Lanes:
    """ln x of positive normal numbers, to 14 digits or to their own precision."""
    whole = binary_exponent(x * math.sqrt(2))
    mantissa = x * power_of_two(-whole)
    # ln m = 2 artanh t, and |t| < 0.172.
    t = (mantissa - 1) / (mantissa + 1)
    s, q = t * t, t * t * (t * t)
    low, high = (
        1 / 3 + s * (1 / 5) + q * (1 / 7 + s * (1 / 9)),
        1 / 11 + s * (1 / 13) + q * (1 / 15),
    )
    return math.log(2) * whole + 2 * (t + t * s * (low + q * q * high))


@inlined
def power(x: Lanes, exponent: float) -> Lanes:
    """x^exponent to single precision, for 0 < x ≤ 1 and exponent ≥ 0; no less than 2⁻⁶⁰."""
    y = maximum(exponent / math.log(2) * logarithm(x), -60.0)
    f = (y - nearest(y)) * math.log(2)
    series = 1 / 6 + f * (1 / 24 + f * (1 / 120 + f * (1 / 720 + f * (1 / 5040))))
    return power_of_two(nearest(y)) * (1 + f * (1 + f * (0.5 + f * series)))
