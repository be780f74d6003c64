"""The exponent's bits of lanes in single precision, from which logarithms and powers are built."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from risbc_torch.kernels.language import primitive
from risbc_torch.kernels.language.lanes import Lanes, LanesType

_MANTISSA_BITS, _BIAS = 23, 127


def _is_single(kind: Any) -> bool:
    return isinstance(kind, LanesType) and (kind.bits, kind.planes) == (32, 1)


@primitive
def binary_exponent(_: Any, x: Lanes) -> Any:
    """⌊log₂ x⌋ of positive normal numbers."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), x.width)
        bits = builder.bitcast(builder.extract_value(values[0], 0), integers)
        biased = builder.lshr(bits, integers([_MANTISSA_BITS] * x.width))
        exponent = builder.sub(biased, integers([_BIAS] * x.width))
        return cgutils.make_anonymous_struct(builder, [builder.sitofp(exponent, x.plane)])

    return (x(x), generate) if _is_single(x) else None


@primitive
def power_of_two(_: Any, n: Lanes) -> Any:
    """2ⁿ for whole numbers from −126 to 127."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), n.width)
        exponent = builder.fptosi(builder.extract_value(values[0], 0), integers)
        biased = builder.add(exponent, integers([_BIAS] * n.width))
        bits = builder.shl(biased, integers([_MANTISSA_BITS] * n.width))
        return cgutils.make_anonymous_struct(builder, [builder.bitcast(bits, n.plane)])

    return (n(n), generate) if _is_single(n) else None
