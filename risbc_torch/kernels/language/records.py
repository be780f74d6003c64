"""Records: mutable structures that Python builds, and that kernels receive as one pointer."""

import inspect
import math
import operator
import struct
from functools import reduce
from typing import Annotated, Any, ClassVar, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numba.extending import type_callable as typed

from risbc_torch.kernels.language import primitive
from risbc_torch.kernels.language.arrays import (
    WORD,
    ArrayType,
    check_index,
    checks_bounds,
    narrow,
    tagged,
)

_CACHE_LINE = 64
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


class RecordType(types.Type):
    """A pointer to words. `fields` gives the type and the first word of each."""

    def __init__(
        self, name: str, fields: dict[str, tuple[types.Type, int]], few: bool = False
    ) -> None:
        self.fields, self.few = fields, few
        super().__init__(name)

    def field(self, name: str) -> types.Type:
        """The type of a field."""
        kind = self.fields[name][0]
        return kind.with_few() if self.few and isinstance(kind, RecordType) else kind

    def with_few(self) -> "RecordType":
        """The type that `few` gives."""
        return self if self.few else RecordType(f"{self.name}.few", self.fields, few=True)


class _ListType(types.Type):
    """A pointer to a length and as many words."""

    def __init__(self, item: types.Type) -> None:
        self.item = item
        super().__init__(f"list_of_{item}")


@register_model(RecordType)
@register_model(_ListType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


def _aligned(size: int) -> np.ndarray:
    """Zero bytes that share no cache line with any others."""
    raw = np.zeros(size + 2 * _CACHE_LINE, np.uint8)
    first = -raw.ctypes.data % _CACHE_LINE
    return raw[first : first + size]


class Arena:
    """One stretch of memory for working arrays. With no capacity it only adds up their sizes."""

    def __init__(self, capacity: int = 0) -> None:
        self.memory = _aligned(capacity)
        self.address, self.used = self.memory.ctypes.data, 0

    def take(self, size: int) -> int:
        """The address of `size` more bytes."""
        address = self.address + self.used
        self.used += round_up(size, _CACHE_LINE)
        return address


def round_up(count: int, multiple: int) -> int:
    """The least multiple that is no less than `count`."""
    return -(-count // multiple) * multiple


def _field_type(annotation: Any) -> types.Type:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is list:
        return _ListType(_field_type(get_args(annotation)[0]))
    return _SCALARS.get(annotation) or annotation.numba_type


class Record:
    """A subclass declares its fields by annotations: scalars, arrays, records, and lists.

    An array field is given its shape and lies in the arena, or is given constant values. A scalar
    that is not given starts at zero. Python sees a record's `location` and what it was `given`.
    """

    numba_type: ClassVar[RecordType]

    def __init_subclass__(cls) -> None:
        fields, word = {}, 0
        # A subclass has the fields of its base, and may give some of them other types.
        declared = [inspect.get_annotations(base) for base in cls.__mro__[-3::-1]]
        for name, annotation in reduce(operator.or_, declared).items():
            kind = _field_type(annotation)
            fields[name] = kind, word
            word += getattr(kind, "words", 1)
        cls.numba_type = RecordType(f"{cls.__module__}.{cls.__name__}", fields)

    def __init__(self, arena: Arena | None = None, /, **values: Any) -> None:
        self.given = values
        self._owned: list[Any] = [arena]
        words = []
        for name, (kind, _) in self.numba_type.fields.items():
            words += self._words(kind, values.get(name), arena)
        assert values.keys() <= self.numba_type.fields.keys()
        self.location = self._store(words)

    def keep(self, owner: Any) -> None:
        """Keep memory alive whose address the record holds."""
        self._owned.append(owner)

    def _store(self, words: list[int]) -> int:
        # The margins keep two threads' records out of one cache line.
        margin = [0] * (_CACHE_LINE // 8)
        self._owned.append(np.array(margin + words + margin, np.int64))
        return self._owned[-1].ctypes.data + _CACHE_LINE

    def _words(self, kind: Any, value: Any, arena: Arena | None) -> list[int]:
        family = type(kind)
        if family is RecordType:
            return [value.location]
        if family is _ListType:
            items = [self._words(kind.item, item, arena)[0] for item in value]
            return [self._store([len(items), *items])]
        if family is ArrayType:
            return self._array(kind, value, arena)
        if family is types.Float:
            return list(struct.unpack("q", struct.pack("d", value or 0.0)))
        return [int(value or 0)]

    def _array(self, kind: ArrayType, value: Any, arena: Arena | None) -> list[int]:
        constant = isinstance(value, np.ndarray)
        shape = value.shape if constant else value if isinstance(value, tuple) else (value,)
        assert len(shape) == kind.axes
        rows = [*shape[:-2], *(round_up(count, 4) for count in shape[-2:-1])]
        width = kind.lanes.width
        padded = (*rows, -(-shape[-1] // width), kind.lanes.planes, width)
        item = kind.lanes.bits // 8
        size = item * math.prod(padded)
        if constant:
            arena = Arena(size)
            self._owned.append(arena)
            full = np.zeros((*rows, padded[-3] * width), complex)
            full[tuple(map(slice, shape))] = value
            parts = np.stack([full.real, full.imag][: kind.lanes.planes])
            blocked = np.moveaxis(parts.reshape(len(parts), *padded[:-2], width), 0, -2)
            arena.memory.view(f"f{item}")[:] = blocked.ravel()
        assert arena is not None
        strides = [item * math.prod(padded[axis + 1 :]) for axis in range(len(rows))]
        return [arena.take(size), *shape, *strides]


def _place(context: Any, builder: Any, words: Any, index: Any, kind: types.Type) -> Any:
    stored = WORD if kind == types.boolean else context.get_value_type(kind)
    return builder.bitcast(builder.gep(words, [index]), stored.as_pointer())


def _load(context: Any, builder: Any, words: Any, index: Any, kind: types.Type) -> Any:
    value = tagged(builder, builder.load(_place(context, builder, words, index, kind)), str(kind))
    return builder.trunc(value, ir.IntType(1)) if kind == types.boolean else value


def _store(context: Any, builder: Any, words: Any, index: Any, kind: Any, value: Any) -> None:
    value = builder.zext(value, WORD) if kind == types.boolean else value
    tagged(builder, builder.store(value, _place(context, builder, words, index, kind)), str(kind))


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> types.Type | None:  # type: ignore[override]
        return record.field(name) if name in record.fields else None


@lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, record: RecordType, words: Any, name: str) -> Any:
    kind, word = record.fields[name]
    value = _load(context, builder, words, WORD(word), kind)
    return narrow(builder, kind, value) if record.few and isinstance(kind, ArrayType) else value


@lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, word = signature.args[0].fields[name]
    value = context.cast(builder, values[1], signature.args[1], signature.args[0].field(name))
    _store(context, builder, values[0], WORD(word), kind, value)


typed(len)(lambda _: lambda items: types.int64 if isinstance(items, _ListType) else None)


def _length(context: Any, builder: Any, _: Any, values: Any) -> Any:
    return _load(context, builder, values[0], WORD(0), types.int64)


lower_builtin(len, _ListType)(_length)


@infer_global(operator.getitem)
@infer_global(operator.setitem)
class _Items(AbstractTemplate):
    def generic(self, kinds: Any, _: Any) -> Any:
        items = kinds[0]
        if not isinstance(items, _ListType):
            return None
        reads = len(kinds) == 2
        return (
            items.item(items, types.int64) if reads else types.none(items, types.int64, items.item)
        )


def _item_word(context: Any, builder: Any, values: Any) -> Any:
    if checks_bounds():
        check_index(context, builder, values[1], _length(context, builder, None, values))
    return builder.add(values[1], WORD(1))


@lower_builtin(operator.getitem, _ListType, types.int64)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = _item_word(context, builder, values)
    return _load(context, builder, values[0], index, signature.return_type)


@lower_builtin(operator.setitem, _ListType, types.int64, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = _item_word(context, builder, values)
    _store(context, builder, values[0], index, signature.args[2], values[2])
    return context.get_dummy_value()


@primitive
def few(_: Any, record: Any) -> Any:
    """The record, with the promise that no matrix or small array in it is longer than four.

    A function that is given this is compiled a second time, and most of its loops disappear.
    """
    return record.with_few()(record), lambda _, __, ___, values: values[0]


@primitive
def pointer(_: Any, address: Any, element: Any) -> Any:
    """The memory at an integer address, as numbers of a NumPy type."""
    kind = types.CPointer(element.instance_type)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(types.int64, element), generate


@primitive
def prefetch(_: Any, numbers: Any, index: Any) -> Any:
    """Start to bring `numbers[index]` into the cache. An index out of bounds does no harm."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> None:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), ir.IntType(8).as_pointer())
        reading, keep, data = map(ir.IntType(32), (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[data.type] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, reading, keep, data])

    return types.none(numbers, types.int64), generate


@primitive
def fetch_and_add(_: Any, address: Any, amount: Any) -> Any:
    """Add to an int64 that threads share, and return what it was."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        place = builder.inttoptr(values[0], WORD.as_pointer())
        return builder.atomic_rmw("add", place, values[1], "monotonic")

    return types.int64(types.int64, types.int64), generate


@primitive
def is_set(_: Any, address: Any) -> Any:
    """Whether an int64 that another thread may write is not zero."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value = builder.load_atomic(builder.inttoptr(values[0], WORD.as_pointer()), "monotonic", 8)
        return builder.icmp_signed("!=", value, WORD(0))

    return types.boolean(types.int64), generate
