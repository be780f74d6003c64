"""The content of a file, whatever its format: a tree of arrays, structs and cells."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from risbc_torch.files.formats.limits import check_size

Index = tuple[slice, ...]

# The type's name before Octave 7, and since.
OCTAVE_RANGES = ("range", "double_range")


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
    """A cell array, a struct array or a list, whose items are opened on demand.

    Attributes:
        python: whether to show its items as `[0]`, rather than as `{1}`.
    """

    shape: tuple[int, ...]
    item: Callable[[tuple[int, ...]], "Node"]
    python: bool = False


Node = Variable | Record | Cells


def from_array(array: np.ndarray) -> Variable:
    """The variable for an array in memory."""
    if array.dtype.kind in "US":
        value: Any = array.flat[0] if array.size == 1 else None
        text = value.decode(errors="replace") if isinstance(value, bytes) else value
        return Variable(array.shape, "text", text=None if text is None else str(text))
    numeric = array.dtype.kind in "iufc"
    return Variable(array.shape, array.dtype.name, array.__getitem__ if numeric else None)


def unusable(shape: tuple[int, ...], kind: str) -> Variable:
    """A variable of MATLAB or Octave that is no plain array."""
    return Variable(shape, kind, cure="Save it as a full numeric array, as from full(double(x)).")


def expanded(
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    full: Callable[[], np.ndarray],
    max_bytes: float,
) -> Variable:
    """An array that is stored in a short form, from which `full` makes it once it is read."""
    whole = functools.cache(full)

    def fetch(index: Index) -> np.ndarray:
        check_size(repr(name), math.prod(shape) * dtype.itemsize, max_bytes)
        return whole()[index]

    return Variable(shape, dtype.name, fetch)


def octave_range(name: str, base: float, limit: float, step: float, max_bytes: float) -> Variable:
    """The row base:step:limit. With a step of zero, Octave stores the length as the limit."""
    # A limit that is missed by rounding alone still counts, as in 0:0.1:0.3.
    slack = 3 * math.ulp(max(abs(base), abs(limit)))
    count = (limit - base) / step + slack / abs(step) + 1 if step else limit
    if not count < 2**63:
        return unusable((), "an endless range")
    length = int(max(count, 0))

    def full() -> np.ndarray:
        row = base + step * np.arange(length)[None]
        return row.clip(min(base, limit), max(base, limit)) if step else row

    return expanded(name, (1, length), np.dtype(float), full, max_bytes)


def cells_by_column(shape: tuple[int, ...], item: Callable[[int], Node]) -> Cells:
    """Cells whose items are numbered with the first index the fastest, as Octave stores them."""
    return Cells(shape, lambda at: item(int(np.ravel_multi_index(at, shape, order="F"))))


def struct_array(fields: dict[str, Node]) -> Node:
    """Structs from one cell array per field, as Octave and MATLAB v7.3 store them."""
    columns = {name: node for name, node in fields.items() if isinstance(node, Cells)}
    if not columns:
        return Variable((0, 0), "an empty struct")
    shape = next(iter(columns.values())).shape
    structs = Cells(shape, lambda at: Record(list(columns), lambda name: columns[name].item(at)))
    return structs.item((0,) * len(shape)) if math.prod(shape) == 1 else structs
