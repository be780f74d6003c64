"""Algorithm 2's objective, the y-step and the z-step: `admm.updates`."""

import math

from risbc_torch.kernels.language import inlined
from risbc_torch.kernels.language.arrays import positions
from risbc_torch.kernels.language.lanes import Lanes, abs2, maximum, sqrt, where
from risbc_torch.kernels.language.records import Record


class Product(Record):
    """cross·g₁g₂ + first·g₁ + second·g₂, and the floor under it."""

    cross: float
    first: float
    second: float
    floor: float


@inlined
def set_product(product: Product, first_snr: float, second_snr: float, unit: float) -> None:
    """unit² · (γ₁γ₂ + 2γ₁ + 2γ₂) with γ_k = snr_k · g_k."""
    first, second = first_snr * unit, second_snr * unit
    product.cross, product.first, product.second = (
        first * second,
        2 * first * unit,
        2 * second * unit,
    )


@inlined
def root(product: Product, first_gain: float, second_gain: float) -> tuple[float, float, float]:
    """The square root of the value, and twice its slope in each gain."""
    first = product.first + product.cross * second_gain
    second = product.second + product.cross * first_gain
    value = math.sqrt(max(first * first_gain + product.second * second_gain, product.floor))
    return value, first / value, second / value


@inlined
def z_step(slope: float, penalty: float) -> tuple[float, float]:
    """The factors on z and on the target in the new z."""
    curvature = penalty - 2 * slope
    return (0.0, penalty / curvature) if curvature > 0 else (1 - curvature, penalty)


@inlined
def project(x: Lanes, block: int, direct: int) -> Lanes:
    """A block's elements onto the unit disc, and the direct link's onto the circle."""
    size = where(positions(block) == direct, abs2(x), maximum(abs2(x), 1.0))
    return x * (1 / sqrt(size))
