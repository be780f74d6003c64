"""`Lanes`: real or complex numbers side by side in vector registers, with their arithmetic.

A scalar that meets lanes is copied to each of them and takes their precision. That holds for a
variable too, so a sum over blocks may start from 0.0. The order of every sum is fixed here, which
makes results the same in every thread and at every address.
"""

import operator
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model
from numba.extending import type_callable as typed

from risbc_torch.kernels.language import primitive

# In annotations: lanes, or a scalar that stands for them.
Lanes = Any
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


class LanesType(types.Type):
    """`width` numbers of `bits` bits each; with one bit, the outcomes of a comparison."""

    def __init__(self, bits: int, width: int, planes: int = 1) -> None:
        self.bits, self.width, self.planes = bits, width, planes
        super().__init__(f"{'fc'[planes - 1]}{bits}x{width}")

    @property
    def real(self) -> "LanesType":
        """The type of the real part."""
        return LanesType(self.bits, self.width)

    @property
    def plane(self) -> ir.VectorType:
        """The LLVM type of the real part."""
        element = {1: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}[self.bits]
        return ir.VectorType(element, self.width)

    def unify(self, _: Any, other: types.Type) -> "LanesType | None":
        """The type of a variable that is assigned both."""
        return _common(self, other)


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([kind.plane] * kind.planes))


def _plane_count(kind: types.Type) -> int:
    return kind.planes if isinstance(kind, LanesType) else 1 + isinstance(kind, types.Complex)


def _common(*kinds: types.Type) -> LanesType | None:
    """The lanes that hold any of `kinds`; None unless they are lanes of one width and scalars."""
    lanes = [kind for kind in kinds if isinstance(kind, LanesType)]
    numbers = all(isinstance(kind, LanesType | types.Number) for kind in kinds)
    if not numbers or len({kind.width for kind in lanes}) != 1:
        return None
    bits = max(kind.bits for kind in lanes)
    return LanesType(bits, lanes[0].width, max(map(_plane_count, kinds)))


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    """The lanes `order` of two registers laid end to end."""
    order = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


def convert(builder: Any, value: Any, target: ir.Type) -> Any:
    """A floating-point scalar or register in the precision of `target`."""
    if value.type == target:
        return value
    widen = isinstance(getattr(target, "element", target), ir.DoubleType)
    return builder.fpext(value, target) if widen else builder.fptrunc(value, target)


def scalar_parts(context: Any, builder: Any, value: Any, kind: types.Type) -> list[Any]:
    """The real part of a scalar, and its imaginary part if it has one, in double precision."""
    if isinstance(kind, types.Complex):
        return cgutils.unpack_tuple(builder, context.cast(builder, value, kind, types.c16), 2)
    return [context.cast(builder, value, kind, types.float64)]


def planes_of(context: Any, builder: Any, value: Any, kind: Any, like: LanesType) -> list[Any]:
    """The one or two registers of a scalar or of lanes, in the width and precision of `like`."""
    if isinstance(kind, LanesType):
        parts = cgutils.unpack_tuple(builder, value, kind.planes)
        return parts if kind.bits == 1 else [convert(builder, p, like.plane) for p in parts]
    planes, empty = [], like.plane(ir.Undefined)
    for part in scalar_parts(context, builder, value, kind):
        first = builder.insert_element(empty, convert(builder, part, like.plane.element), _INDEX(0))
        planes.append(shuffle(builder, first, empty, [0] * like.width))
    return planes


def filled(planes: list[Any], count: int) -> list[Any]:
    """`count` planes: a missing imaginary part is zero."""
    return planes + [planes[0].type(None)] * (count - len(planes))


def _generator(rule: Callable[..., list[Any]]) -> Callable[..., Any]:
    """Code that applies `rule(builder, *planes of each argument)` in their common precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        like = _common(*signature.args)
        assert like is not None
        pairs = zip(values, signature.args, strict=True)
        planes = rule(builder, *(planes_of(context, builder, *pair, like) for pair in pairs))
        return cgutils.make_anonymous_struct(builder, planes)

    return generate


@lower_cast(types.Number, LanesType)
@lower_cast(LanesType, LanesType)
def _cast(context: Any, builder: Any, source: Any, target: LanesType, value: Any) -> Any:
    planes = planes_of(context, builder, value, source, target)
    return cgutils.make_anonymous_struct(builder, filled(planes, target.planes))


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    sums = [builder.fadd(x, y, flags=_FUSED) for x, y in zip(a, b, strict=False)]
    return sums + a[len(b) :] + b[len(a) :]


def _negate(builder: Any, a: list[Any]) -> list[Any]:
    return [builder.fneg(x) for x in a]


def _terms(builder: Any, a: list[Any], b: list[Any]) -> list[list[tuple[Any, Any]]]:
    """For each plane of a·b, the pairs whose products add up to it."""
    if len(a) == len(b) == 2:
        return [[(a[0], b[0]), (builder.fneg(a[1]), b[1])], [(a[0], b[1]), (a[1], b[0])]]
    return [[(x, y)] for x in a for y in b]


def _accumulate(builder: Any, pairs: list[tuple[Any, Any]], start: Any = None) -> Any:
    for x, y in pairs:
        fresh = start is None
        start = (
            builder.fmul(x, y, flags=_FUSED) if fresh else _call(builder, "fmuladd", x, y, start)
        )
    return start


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [_accumulate(builder, pairs) for pairs in _terms(builder, a, b)]


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (divisor,) = b
    return [builder.fdiv(x, divisor) for x in a]


def _comparison(symbol: str) -> Callable[..., list[Any]]:
    return lambda builder, a, b: [builder.fcmp_ordered(symbol, *a, *b)]


def _define_operator(function: Any, rule: Callable[..., list[Any]], compares: bool = False) -> None:
    def result(a: types.Type, b: types.Type) -> LanesType | None:
        kind = _common(a, b)
        return LanesType(1, kind.width) if kind and compares else kind

    typed(function)(lambda _: result)
    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *pair)(_generator(rule))


for _name, _rule in {
    "add": _add,
    "sub": lambda builder, a, b: _add(builder, a, _negate(builder, b)),
    "mul": _multiply,
    "truediv": _divide,
}.items():
    _define_operator(getattr(operator, _name), _rule)
    _define_operator(getattr(operator, f"i{_name}"), _rule)
_define_operator(operator.lt, _comparison("<"), compares=True)
_define_operator(operator.eq, _comparison("=="), compares=True)
_define_operator(operator.gt, _comparison(">"), compares=True)
typed(operator.neg)(lambda _: lambda a: _common(a))
lower_builtin(operator.neg, LanesType)(_generator(_negate))


def _elementwise(rule: Callable[..., list[Any]], *kinds: Any, planes: int | None = None) -> Any:
    """The signature and code of a function of lanes; None while the arguments are all scalars."""
    kind = _common(*kinds)
    if kind is None:
        return None
    return LanesType(kind.bits, kind.width, planes or kind.planes)(*kinds), _generator(rule)


@primitive
def multiply_add(_: Any, a: Lanes, b: Lanes, c: Lanes) -> Any:
    """a·b + c, in fused operations alone."""

    def rule(builder: Any, a: list[Any], b: list[Any], c: list[Any]) -> list[Any]:
        pairs = zip_longest(_terms(builder, a, b), c)
        return [_accumulate(builder, terms or [], start) for terms, start in pairs]

    return _elementwise(rule, a, b, c)


@primitive
def real_product(_: Any, a: Lanes, b: Lanes) -> Any:
    """Re(conj(a)·b)."""
    return _elementwise(
        lambda builder, a, b: [_accumulate(builder, list(zip(a, b, strict=False)))], a, b, planes=1
    )


@primitive
def abs2(_: Any, z: Lanes) -> Any:
    """|z|²."""
    return _elementwise(lambda builder, z: [_accumulate(builder, [(x, x) for x in z])], z, planes=1)


@primitive
def conj(_: Any, z: Lanes) -> Any:
    """The complex conjugate."""
    return _elementwise(lambda builder, z: z[:1] + _negate(builder, z[1:]), z)


@primitive
def real(_: Any, z: Lanes) -> Any:
    """The real part."""
    return _elementwise(lambda _, z: z[:1], z, planes=1)


@primitive
def imag(_: Any, z: Lanes) -> Any:
    """The imaginary part."""
    return _elementwise(lambda _, z: z[1:], z, planes=1)


@primitive
def from_parts(_: Any, x: Lanes, y: Lanes) -> Any:
    """x + iy."""
    return _elementwise(lambda _, x, y: x + y, x, y, planes=2)


@primitive
def sqrt(_: Any, x: Lanes) -> Any:
    """The square root."""
    return _elementwise(lambda builder, x: [_call(builder, "sqrt", *x)], x)


@primitive
def absolute(_: Any, x: Lanes) -> Any:
    """|x| of real lanes."""
    return _elementwise(lambda builder, x: [_call(builder, "fabs", *x)], x)


@primitive
def nearest(_: Any, x: Lanes) -> Any:
    """The nearest whole number."""
    return _elementwise(lambda builder, x: [_call(builder, "rint", *x)], x)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@primitive
def maximum(_: Any, a: Lanes, b: Lanes) -> Any:
    """The larger of each pair; `b` if either is NaN."""
    return _elementwise(lambda builder, a, b: [_larger(builder, *a, *b)], a, b)


@primitive
def where(_: Any, condition: Lanes, a: Lanes, b: Lanes) -> Any:
    """`a` where the comparison holds, and `b` elsewhere. One of them must be lanes."""

    def rule(builder: Any, condition: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
        pairs = zip(filled(a, len(b)), filled(b, len(a)), strict=True)
        return [builder.select(*condition, x, y) for x, y in pairs]

    return _elementwise(rule, condition, a, b)


def _fold(builder: Any, plane: Any, combine: Callable[[Any, Any], Any], width: int) -> Any:
    """Combine the halves of a register until `width` lanes are left."""
    while (count := plane.type.count) > width:
        halves = (range(count // 2), range(count // 2, count))
        plane = combine(*(shuffle(builder, plane, plane, half) for half in halves))
    return plane


def _reduction(kind: Any, combine: Callable[[Any, Any, Any], Any]) -> Any:
    result = types.complex128 if _plane_count(kind) == 2 else types.float64

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        parts = []
        for plane in planes_of(context, builder, values[0], kind, kind):
            last = _fold(builder, plane, lambda a, b: combine(builder, a, b), 1)
            parts.append(
                convert(builder, builder.extract_element(last, _INDEX(0)), ir.DoubleType())
            )
        return cgutils.make_anonymous_struct(builder, parts) if len(parts) == 2 else parts[0]

    return (result(kind), generate) if isinstance(kind, LanesType) else None


@primitive
def total(_: Any, z: Lanes) -> Any:
    """The sum of the lanes, as a scalar."""
    return _reduction(z, lambda builder, a, b: builder.fadd(a, b))


@primitive
def largest(_: Any, x: Lanes) -> Any:
    """The largest lane, as a scalar."""
    return _reduction(x, _larger)


@primitive
def totals(_: Any, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Any:
    """The four sums as four lanes, for little more than the price of one."""

    def merge(builder: Any, x: Any, y: Any, run: int) -> Any:
        """Sums of neighbouring runs of lanes, in turn from x and from y."""
        width = x.type.count
        starts = [side + at for at in range(0, width, 2 * run) for side in (0, width)]
        low = [start + lane for start in starts for lane in range(run)]
        high = [lane + run for lane in low]
        return builder.fadd(shuffle(builder, x, y, low), shuffle(builder, x, y, high))

    def rule(builder: Any, *sums: list[Any]) -> list[Any]:
        merged = [
            merge(builder, merge(builder, a, b, 1), merge(builder, c, d, 1), 2)
            for a, b, c, d in zip(*sums, strict=True)
        ]
        return [_fold(builder, plane, builder.fadd, 4) for plane in merged]

    if isinstance(a, LanesType) and a == b == c == d:
        return LanesType(a.bits, 4, a.planes)(a, b, c, d), _generator(rule)
    return None
