"""Views of arrays, indexed by an integer or by a block of elements.

A block holds the real parts of some elements, and then their imaginary parts. A row is padded with
zeros to whole blocks, and a matrix to a multiple of four rows, so no loop has a remainder. Elements
are read as float64 or complex128, and rounded when they are stored.
"""

import operator
from typing import Annotated, Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model
from numba.extending import type_callable as typed

from risbc_torch.kernels.language import primitive
from risbc_torch.kernels.language.lanes import LanesType, convert, filled, planes_of, scalar_parts

_CONFIG: Any = numba.config
_FEATURES = get_host_cpu_features() if _CONFIG.CPU_FEATURES is None else _CONFIG.CPU_FEATURES
# The numbers in a block of single precision.
SINGLE_WIDTH = 16 if "+avx512f" in _FEATURES else 8
WORD = ir.IntType(64)


class ArrayType(types.Type):
    """A view, held as words: the address, the shape, and the leading axes' strides in bytes."""

    def __init__(self, lanes: LanesType, axes: int, small: bool = False) -> None:
        self.lanes, self.axes, self.words, self.small = lanes, axes, 2 * axes, small
        super().__init__(f"{lanes}a{axes}" + "s" * small)


class BlockType(types.Type):
    """The index of the first of `width` elements."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"block{width}")


class _BlocksType(types.SimpleIteratorType):
    def __init__(self, width: int) -> None:
        super().__init__(f"blocks{width}", BlockType(width))


@register_model(ArrayType)
class _ArrayModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ArrayType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([WORD] * kind.words))


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BlockType) -> None:
        super().__init__(manager, kind, WORD)


@register_model(_BlocksType)
class _BlocksModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _BlocksType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([WORD.as_pointer(), WORD]))


_SINGLE, _DOUBLE = (32, SINGLE_WIDTH), (64, SINGLE_WIDTH // 2)
# Along the surface, in the precision of the iterations.
Reals = Annotated[Any, ArrayType(LanesType(*_SINGLE), 1)]
RealRows = Annotated[Any, ArrayType(LanesType(*_SINGLE), 2)]
Vector = Annotated[Any, ArrayType(LanesType(*_SINGLE, 2), 1)]
Matrix = Annotated[Any, ArrayType(LanesType(*_SINGLE, 2), 2)]
Stack = Annotated[Any, ArrayType(LanesType(*_SINGLE, 2), 3)]
# The same in double precision.
ExactReals = Annotated[Any, ArrayType(LanesType(*_DOUBLE), 1)]
ExactRealRows = Annotated[Any, ArrayType(LanesType(*_DOUBLE), 2)]
ExactVector = Annotated[Any, ArrayType(LanesType(*_DOUBLE, 2), 1)]
ExactMatrix = Annotated[Any, ArrayType(LanesType(*_DOUBLE, 2), 2)]
ExactStack = Annotated[Any, ArrayType(LanesType(*_DOUBLE, 2), 3)]
# Along users, antennas or constraints: double precision, in blocks of four.
SmallReals = Annotated[Any, ArrayType(LanesType(64, 4), 1, small=True)]
SmallRealRows = Annotated[Any, ArrayType(LanesType(64, 4), 2, small=True)]
SmallVector = Annotated[Any, ArrayType(LanesType(64, 4, 2), 1, small=True)]
SmallMatrix = Annotated[Any, ArrayType(LanesType(64, 4, 2), 2, small=True)]


def tagged(builder: Any, access: Any, name: str) -> Any:
    """Tell LLVM that a load or store touches only memory that is accessed under the same name."""
    add = builder.module.add_metadata
    kind = add([name, add(["risbc_torch"]), WORD(0)])
    access.set_metadata("tbaa", add([kind, kind, WORD(0)]))
    return access


def _indices(index: Any) -> tuple[Any, ...]:
    return getattr(index, "types", (index,))


def _selected(array: types.Type, index: types.Type) -> types.Type | None:
    """The type of `array[index]`."""
    if not isinstance(array, ArrayType):
        return None
    *leading, last = _indices(index)
    left, lanes = array.axes - len(leading) - 1, array.lanes
    if left < 0 or not all(isinstance(kind, types.Integer) for kind in leading):
        return None
    if isinstance(last, types.Integer):
        scalar = types.complex128 if lanes.planes == 2 else types.float64
        return ArrayType(lanes, left, array.small) if left else scalar
    # A wider block than the array's own would run past its padding.
    fits = isinstance(last, BlockType) and not left and last.width <= lanes.width
    return LanesType(lanes.bits, last.width, lanes.planes) if fits else None


def checks_bounds() -> bool:
    """Whether NUMBA_BOUNDSCHECK is set."""
    return bool(_CONFIG.BOUNDSCHECK)


def check_index(context: Any, builder: Any, index: Any, length: Any) -> None:
    """Code that raises `IndexError` unless 0 ≤ index < length."""
    with builder.if_then(builder.icmp_unsigned(">=", index, length)):
        context.call_conv.return_user_exc(builder, IndexError, (builder.function.name,))


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The words of the view that `array[index]` leaves."""
    array, index = signature.args[:2]
    address, *rest = cgutils.unpack_tuple(builder, values[0], array.words)
    shape, strides = rest[: array.axes], rest[array.axes :]
    several = isinstance(index, types.BaseTuple)
    places = cgutils.unpack_tuple(builder, values[1], len(index)) if several else [values[1]]
    for axis, place in enumerate(places):
        if checks_bounds():
            multiple = 4 if axis == array.axes - 2 else array.lanes.width
            multiple = multiple if axis >= array.axes - 2 else 1
            padded = builder.and_(builder.add(shape[axis], WORD(multiple - 1)), WORD(-multiple))
            check_index(context, builder, place, padded)
        if axis < len(strides):
            offset = builder.mul(place, strides[axis])
        else:
            whole = getattr(_indices(index)[-1], "width", 1) == array.lanes.width
            offset = _offset(builder, array.lanes, place, whole)
        address = builder.add(address, offset)
    return [address, *shape[len(places) :], *strides[len(places) :]]


def _offset(builder: Any, lanes: LanesType, place: Any, starts_block: bool) -> Any:
    """The bytes from the start of a row to the real part of an element."""
    if lanes.planes == 2:
        place = builder.add(
            place, place if starts_block else builder.and_(place, WORD(-lanes.width))
        )
    return builder.mul(place, WORD(lanes.bits // 8))


def _pointers(builder: Any, address: Any, lanes: LanesType, target: ir.Type) -> list[Any]:
    first, plane = builder.inttoptr(address, lanes.plane.element.as_pointer()), lanes.width
    parts = [builder.gep(first, [WORD(part * plane)]) for part in range(lanes.planes)]
    return [builder.bitcast(part, target.as_pointer()) for part in parts]


def narrow(builder: Any, array: ArrayType, value: Any) -> Any:
    """Tell LLVM that a view has one to four rows and, if its blocks are of four, one block."""
    words = cgutils.unpack_tuple(builder, value, array.words)
    small, last = array.small, array.axes
    for word in [last - 1] * (last > 1) + [last] * small:
        words[word] = builder.add(builder.and_(builder.sub(words[word], WORD(1)), WORD(3)), WORD(1))
    if small and last > 1:
        words[-1] = WORD(32 * array.lanes.planes)
    return cgutils.make_anonymous_struct(builder, words)


typed(operator.getitem)(lambda _: _selected)


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    words = _locate(context, builder, signature, values)
    lanes, result = signature.args[0].lanes, signature.return_type
    if isinstance(result, ArrayType):
        return cgutils.make_anonymous_struct(builder, words)
    wide = isinstance(result, LanesType)
    pointers = _pointers(builder, words[0], lanes, result.plane if wide else lanes.plane.element)
    parts = [tagged(builder, builder.load(pointer, align=4), "numbers") for pointer in pointers]
    if not wide:
        parts = [convert(builder, part, ir.DoubleType()) for part in parts]
    return cgutils.make_anonymous_struct(builder, parts) if wide or len(parts) == 2 else parts[0]


@infer_global(operator.setitem)
class _Store(AbstractTemplate):
    def generic(self, kinds: Any, _: Any) -> Any:
        stored = isinstance(_selected(*kinds[:2]), LanesType | types.Number)
        return types.none(*kinds) if stored else None


@lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, index, given = signature.args
    place = _selected(array, index)
    if isinstance(place, LanesType):
        parts = planes_of(context, builder, values[2], given, place)
    else:
        parts = scalar_parts(context, builder, values[2], given)
        parts = [convert(builder, part, array.lanes.plane.element) for part in parts]
    words = _locate(context, builder, signature, values)
    pointers = _pointers(builder, words[0], array.lanes, parts[0].type)
    for part, pointer in zip(filled(parts, len(pointers)), pointers, strict=True):
        tagged(builder, builder.store(part, pointer, align=4), "numbers")
    return context.get_dummy_value()


typed(len)(lambda _: lambda array: types.int64 if isinstance(array, ArrayType) else None)
lower_builtin(len, ArrayType)(lambda _, builder, __, values: builder.extract_value(values[0], 1))


@primitive
def head(_: Any, array: Any, count: Any) -> Any:
    """`array[:count]`. What follows in its last block, or its last four rows, is not zeroed."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.insert_value(*values, 1)

    return array(array, types.int64), generate


@primitive
def tail(_: Any, row: Any, first: Any) -> Any:
    """`row[first:]`, where `first` is a multiple of the width of a block."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        address, length = cgutils.unpack_tuple(builder, values[0], 2)
        address = builder.add(address, _offset(builder, row.lanes, values[1], True))
        words = [address, builder.sub(length, values[1])]
        return cgutils.make_anonymous_struct(builder, words)

    return (row(row, types.int64), generate) if row.axes == 1 else None


@primitive
def blocks(_: Any, row: Any) -> Any:
    """The blocks that cover a row, to loop over."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        counter = cgutils.alloca_once(builder, WORD)
        builder.store(WORD(0), counter)
        length = builder.extract_value(values[0], 1)
        return cgutils.make_anonymous_struct(builder, [counter, length])

    return (_BlocksType(row.lanes.width)(row), generate) if row.axes == 1 else None


lower_builtin("getiter", _BlocksType)(lambda _, __, ___, values: values[0])


@lower_builtin("iternext", _BlocksType)
@iternext_impl(RefType.UNTRACKED)
def _next(_: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    counter, length = cgutils.unpack_tuple(builder, values[0], 2)
    first = builder.load(counter)
    result.set_valid(builder.icmp_signed("<", first, length))
    result.yield_(first)
    width = WORD(signature.args[0].yield_type.width)
    builder.store(builder.add(first, width, flags=("nsw",)), counter)


@primitive
def four(_: Any, first: Any) -> Any:
    """The block of four elements from index `first` on."""
    return BlockType(4)(types.int64), lambda _, __, ___, values: values[0]


@primitive
def block_of(_: Any, row: Any, index: Any) -> Any:
    """The block of a row that holds an element."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.and_(values[1], WORD(-row.lanes.width))

    return BlockType(row.lanes.width)(row, types.int64), generate


@primitive
def positions(_: Any, block: Any) -> Any:
    """The indices of a block's elements, as lanes."""
    lanes = LanesType(32, block.width)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (first,) = planes_of(context, builder, values[0], types.int64, lanes)
        steps = lanes.plane([float(lane) for lane in range(lanes.width)])
        return cgutils.make_anonymous_struct(builder, [builder.fadd(first, steps)])

    return lanes(block), generate
