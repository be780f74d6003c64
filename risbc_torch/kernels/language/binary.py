"""The bits of lanes: exponents, from which logarithms and powers are built, and comparisons."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from risbc_torch.kernels.language import primitive
from risbc_torch.kernels.language.arrays import WORD
from risbc_torch.kernels.language.lanes import Lanes, LanesType

# By the bits of a number: those of its mantissa, and the bias of its exponent.
_FORMATS = {32: (23, 127), 64: (52, 1023)}


def _format(kind: LanesType) -> tuple[ir.VectorType, ir.Constant, ir.Constant]:
    """Integers as wide as the lanes, and the `_FORMATS` in them."""
    integers = ir.VectorType(ir.IntType(kind.bits), kind.width)
    mantissa, bias = (integers([number] * kind.width) for number in _FORMATS[kind.bits])
    return integers, mantissa, bias


@primitive
def binary_exponent(_: Any, x: Lanes) -> Any:
    """⌊log₂ x⌋ of positive normal numbers."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        integers, mantissa, bias = _format(x)
        bits = builder.bitcast(builder.extract_value(values[0], 0), integers)
        exponent = builder.sub(builder.lshr(bits, mantissa), bias)
        return cgutils.make_anonymous_struct(builder, [builder.sitofp(exponent, x.plane)])

    return (x(x), generate) if isinstance(x, LanesType) else None


@primitive
def power_of_two(_: Any, n: Lanes) -> Any:
    """2ⁿ for whole numbers n, as far as that is a normal number."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        integers, mantissa, bias = _format(n)
        exponent = builder.fptosi(builder.extract_value(values[0], 0), integers)
        bits = builder.shl(builder.add(exponent, bias), mantissa)
        return cgutils.make_anonymous_struct(builder, [builder.bitcast(bits, n.plane)])

    return (n(n), generate) if isinstance(n, LanesType) else None


@primitive
def as_bits(_: Any, condition: Lanes) -> Any:
    """The integer whose bit i is the outcome of a comparison in lane i."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        outcomes = builder.extract_value(values[0], 0)
        return builder.zext(builder.bitcast(outcomes, ir.IntType(condition.width)), WORD)

    return (types.int64(condition), generate) if isinstance(condition, LanesType) else None


@primitive
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate
