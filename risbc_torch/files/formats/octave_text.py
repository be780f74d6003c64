"""Octave's text format, which its plain `save` writes.

Each variable has lines such as `# name: G` and `# rows: 8`, and then its numbers. The fields of a
struct and the items of a cell follow as variables of their own. Diagonal and permutation matrices
and ranges are written in short forms.
"""

import functools
import math
import re
from collections.abc import Callable

import numpy as np

from risbc_torch.files.formats.variables import (
    OCTAVE_RANGES,
    Node,
    Record,
    Variable,
    cells_by_column,
    expanded,
    octave_range,
    struct_array,
    unusable,
)

_START = re.compile(rb"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_KEYWORD = re.compile(rb"\s*[#%] (ndims|rows|columns|elements|length): (\d+)\n")
_LENGTH = re.compile(rb"^[#%] length: (\d+)$", re.MULTILINE)
_NUMERIC = re.compile(r"(float )?(complex )?(?:u?int\d+ )?(diagonal )?(?:scalar|matrix)")
_PERMUTATION = re.compile(rb"[#%] size: (\d+)\n[#%] orient: ([cr])\n")
_COMMENT = re.compile(rb"^[#%].*$", re.MULTILINE)
_SEPARATORS = bytes.maketrans(b"(),", b"   ")


def is_octave_text(lead: bytes) -> bool:
    """Whether a file begins as this format does."""
    first = lead.startswith((b"#", b"%"))
    return first and bool(lead[2:].startswith(b"Created by Octave") or _START.search(lead))


def open_octave_text(content: bytes, max_bytes: float) -> Record:
    """The variables. Their numbers are converted when they are asked for."""
    # A number that is cut short would still read as one.
    if not content.endswith(b"\n"):
        raise EOFError("its last line is incomplete")
    reader, variables = _Reader(content.replace(b"\r\n", b"\n"), max_bytes), {}
    while reader.next_start() < len(reader.content):
        name, node = reader.variable()
        variables[name] = node
    return Record(list(variables), variables.__getitem__)


class _Reader:
    def __init__(self, content: bytes, max_bytes: float) -> None:
        self.content, self.max_bytes, self._place = content, max_bytes, 0

    def next_start(self) -> int:
        """Where the next variable begins, or the file ends."""
        match = _START.search(self.content, self._place)
        return match.start() if match else len(self.content)

    def variable(self) -> tuple[str, Node]:
        """The next variable, with all that is inside it."""
        match = _START.search(self.content, self._place)
        if match is None:
            raise EOFError("a cell or struct lacks some of its items")
        self._place = match.end()
        name, kind = (each.decode(errors="replace").strip() for each in match.groups())
        return name, self._value(name, kind)

    def _value(self, name: str, kind: str) -> Node:
        if kind == "lazy_index":
            return self.variable()[1]
        if kind.endswith("string"):
            return self._text()
        if kind in OCTAVE_RANGES:
            base, limit, increment = self._numbers(name, 3)().tolist()
            return octave_range(name, base, limit, increment, self.max_bytes)
        if kind == "permutation matrix":
            return self._permutation(name)
        shape, by_row = self._shape()
        if match := _NUMERIC.fullmatch(kind):
            dtype = np.result_type(np.float32 if match[1] else np.float64, 1j if match[2] else 1.0)
            if match[3]:
                return self._diagonal(name, shape, dtype)
            return self._array(name, shape, dtype, by_row)
        if kind == "cell":
            items = [self.variable()[1] for _ in range(math.prod(shape))]
            return cells_by_column(shape, items.__getitem__)
        # Function handles and objects hold variables too, which are not the file's own.
        length = _LENGTH.search(self.content, self._place, self.next_start())
        fields = dict(self.variable() for _ in range(int(length[1]) if length else 0))
        if kind == "scalar struct":
            return Record(list(fields), fields.__getitem__)
        return struct_array(fields) if kind == "struct" else unusable((), kind)

    def _keyword(self, name: str) -> int | None:
        match = _KEYWORD.match(self.content, self._place)
        if match is None or match[1].decode() != name:
            return None
        self._place = match.end()
        return int(match[2])

    def _take(self, count: int) -> bytes:
        self._place += count
        return self.content[self._place - count : self._place]

    def _shape(self) -> tuple[tuple[int, ...], bool]:
        """The shape, and whether the numbers are written row by row."""
        if self._keyword("ndims") is not None:
            line = self._take(self.content.index(b"\n", self._place) + 1 - self._place)
            return tuple(abs(int(size)) for size in line.split()), False
        rows, columns = self._keyword("rows"), self._keyword("columns")
        return (1, 1) if rows is None or columns is None else (rows, columns), True

    def _text(self) -> Variable:
        # By their lengths, since a text may itself look like the start of a variable.
        count = self._keyword("elements")
        if count is None:
            shape = self._shape()[0]
            self._take(math.prod(shape))
            return Variable(shape, "text")
        rows: list[str] = []
        while len(rows) < count and (length := self._keyword("length")) is not None:
            rows.append(self._take(length).decode(errors="replace"))
        shape = (len(rows), max(map(len, rows), default=0))
        return Variable(shape, "text", text=rows[0] if len(rows) == 1 else None)

    def _numbers(self, name: str, count: int, pairs: bool = False) -> Callable[[], np.ndarray]:
        """A function that converts the `count` numbers up to the next variable."""
        first, stop = self._place, self.next_start()
        self._place = stop

        def convert() -> np.ndarray:
            text = _COMMENT.sub(b"", self.content[first:stop])
            lines = text.translate(_SEPARATORS).replace(b"NA", b"NaN").splitlines()
            numbers = np.fromiter((float(word) for line in lines for word in line.split()), float)
            if numbers.size != count * (1 + pairs):
                raise ValueError(f"{name!r} does not have the {count} numbers that it declares")
            return numbers.view(np.complex128) if pairs else numbers

        return convert

    def _array(self, name: str, shape: tuple[int, ...], dtype: np.dtype, by_row: bool) -> Variable:
        numbers = self._numbers(name, math.prod(shape), dtype.kind == "c")

        @functools.cache
        def values() -> np.ndarray:
            return numbers().astype(dtype).reshape(shape, order="C" if by_row else "F")

        return Variable(shape, dtype.name, lambda index: values()[index])

    def _diagonal(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Variable:
        numbers = self._numbers(name, min(shape), dtype.kind == "c")

        def full() -> np.ndarray:
            matrix = np.zeros(shape, dtype)
            np.fill_diagonal(matrix, numbers())
            return matrix

        return expanded(name, shape, dtype, full, self.max_bytes)

    def _permutation(self, name: str) -> Variable:
        match = _PERMUTATION.match(self.content, self._place)
        if match is None:
            raise ValueError(f"{name!r} has no size")
        size = int(match[1])
        numbers = self._numbers(name, size)

        def full() -> np.ndarray:
            by_row = (numbers()[:, None] == np.arange(1, size + 1)).astype(float)
            return by_row if match[2] == b"r" else by_row.T

        return expanded(name, (size, size), np.dtype(float), full, self.max_bytes)
