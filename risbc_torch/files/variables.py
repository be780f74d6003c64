"""The variables of a file, whatever its format: structs become dotted names, cells leading axes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from risbc_torch.model.errors import InputError

MAX_DEPTH = 8
# Cells up to this many are compared in shape when the variable is opened, the rest when read.
_CHECKED_CELLS = 1000

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array that is read on demand.

    Attributes:
        shape: as the program that wrote it shows it.
        kind: the type, in words.
        fetch: reads one slice per axis; None if the variable holds no numbers.
        cure: what to do if it holds none.
        text: its value, if it is a short text.
    """

    shape: tuple[int, ...]
    kind: str
    fetch: Callable[[Index], np.ndarray] | None = None
    cure: str = "Name a numeric array."
    text: str | None = None

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def read(self, index: Index | None = None) -> np.ndarray:
        """The entries at `index`, or all of them."""
        assert self.fetch is not None
        return np.asarray(self.fetch((slice(None),) * len(self.shape) if index is None else index))


@dataclass(frozen=True)
class Record:
    """A struct, a group or a dict, whose fields are opened on demand."""

    names: list[str]
    field: Callable[[str], "Node"]
    separator: str = "."


@dataclass(frozen=True)
class Cells:
    """A cell array, a struct array or a list, whose items are opened on demand."""

    shape: tuple[int, ...]
    item: Callable[[tuple[int, ...]], "Node"]


Node = Variable | Record | Cells


def from_array(array: np.ndarray) -> Variable:
    """The variable for an array in memory."""
    if array.dtype.kind in "US":
        value: Any = array.flat[0] if array.size == 1 else None
        text = value.decode(errors="replace") if isinstance(value, bytes) else value
        return Variable(array.shape, "text", text=None if text is None else str(text))
    numeric = array.dtype.kind in "iufc"
    return Variable(array.shape, array.dtype.name, array.__getitem__ if numeric else None)


def walk(
    name: str, node: Node, wanted: str | None = None, depth: int = 0
) -> Iterator[tuple[str, Variable]]:
    """The variables in `node` by full name; with `wanted`, only those on the way to that name."""
    node = _merge(name, node, depth)
    if isinstance(node, Variable):
        yield name, node
        return
    for field in node.names:
        full = f"{name}{node.separator}{field}" if name else field
        if wanted is None or wanted == full or wanted.startswith((f"{full}.", f"{full}/")):
            yield from walk(full, node.field(field), wanted, depth + 1)


def _merge(name: str, node: Node, depth: int, compare: bool = True) -> Variable | Record:
    """Cells of arrays as one array, and cells of structs as one struct of cells."""
    if depth > MAX_DEPTH and not isinstance(node, Variable):
        return Variable((), "nested too deeply", cure="Save it as a variable of its own.")
    if not isinstance(node, Cells):
        return node
    cells = node
    if 0 in cells.shape:
        return Variable(cells.shape, "empty cells")

    def item(place: tuple[int, ...]) -> Variable | Record:
        return _merge(name, cells.item(place), depth + 1, compare=False)

    def field(place: tuple[int, ...], key: str) -> Node:
        record = item(place)
        if isinstance(record, Record) and key in record.names:
            return record.field(key)
        return Variable((), "missing")

    first = item((0,) * len(cells.shape))
    if isinstance(first, Record):
        return Record(first.names, lambda key: Cells(cells.shape, lambda place: field(place, key)))
    if first.fetch is None:
        return Variable(cells.shape, f"cells of {first.kind}", cure=first.cure)
    return _stack(name, cells.shape, item, first, compare)


def _stack(
    name: str,
    layout: tuple[int, ...],
    item: Callable[[tuple[int, ...]], Variable | Record],
    first: Variable,
    compare: bool,
) -> Variable:
    """One array whose leading axes are the cells' own; a row or column of cells gives one."""
    kept = [axis for axis, size in enumerate(layout) if size > 1] or [0]
    cure = "Save cells that all hold arrays of one shape."

    def checked(place: tuple[int, ...]) -> Variable:
        found = item(place)
        if not isinstance(found, Variable) or found.fetch is None or found.shape != first.shape:
            raise InputError(f"The cells of {name!r} differ in shape or type. {cure}")
        return found

    def fetch(index: Index) -> np.ndarray:
        outer = dict(zip(kept, index, strict=False))
        spans = [range(size)[outer.get(axis, slice(None))] for axis, size in enumerate(layout)]
        parts = [
            checked(tuple(span[i] for span, i in zip(spans, place, strict=True))).read(
                index[len(kept) :]
            )
            for place in np.ndindex(*map(len, spans))
        ]
        return np.stack(parts).reshape(*(len(spans[axis]) for axis in kept), *parts[0].shape)

    if compare and math.prod(layout) <= _CHECKED_CELLS:
        try:
            for place in np.ndindex(*layout):
                checked(place)
        except InputError:
            return Variable(layout, "cells that differ in shape or type", cure=cure)
    shape = (*(layout[axis] for axis in kept), *first.shape)
    return Variable(shape, f"cells of {first.kind.removeprefix('cells of ')}", fetch)
