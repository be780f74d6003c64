"""Octave's text format, which its plain `save` writes.

Each variable has lines such as `# name: G` and `# rows: 8`, and then its numbers. The fields of a
struct and the items of a cell follow as variables of their own.
"""

import functools
import math
import re

import numpy as np

from risbc_torch.files.variables import (
    Node,
    Record,
    Variable,
    cells_by_column,
    struct_array,
    unusable,
)

_START = re.compile(rb"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_KEYWORD = re.compile(rb"\s*[#%] (ndims|rows|columns|elements|length): (\d+)\n")
_LENGTH = re.compile(rb"^[#%] length: (\d+)$", re.MULTILINE)
_NUMERIC = re.compile(r"(float )?(complex )?(?:u?int\d+ )?(?:scalar|matrix)")
_SEPARATORS = bytes.maketrans(b"(),", b"   ")


def is_octave_text(lead: bytes) -> bool:
    """Whether a file begins as this format does."""
    first = lead.startswith((b"#", b"%"))
    return first and bool(lead[2:].startswith(b"Created by Octave") or _START.search(lead))


def open_octave_text(content: bytes) -> Record:
    """The variables. Their numbers are converted when they are asked for."""
    # A number that is cut short would still read as one.
    if not content.endswith(b"\n"):
        raise EOFError("its last line is incomplete")
    reader, variables = _Reader(content.replace(b"\r\n", b"\n")), {}
    while reader.next_start() < len(reader.content):
        name, node = reader.variable()
        variables[name] = node
    return Record(list(variables), variables.__getitem__)


class _Reader:
    def __init__(self, content: bytes) -> None:
        self.content, self._place = content, 0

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
        shape, by_row = self._shape()
        if match := _NUMERIC.fullmatch(kind):
            return self._array(name, shape, by_row, single=bool(match[1]), pairs=bool(match[2]))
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

    def _array(
        self, name: str, shape: tuple[int, ...], by_row: bool, single: bool, pairs: bool
    ) -> Variable:
        first, stop = self._place, self.next_start()
        dtype = np.result_type(np.float32 if single else np.float64, 1j if pairs else 1.0)
        self._place = stop

        @functools.cache
        def values() -> np.ndarray:
            text = self.content[first:stop].translate(_SEPARATORS).replace(b"NA", b"NaN")
            lines = (line.split() for line in text.splitlines())
            numbers = np.fromiter((float(word) for line in lines for word in line), np.float64)
            if numbers.size != math.prod(shape) * (1 + pairs):
                raise ValueError(f"{name!r} does not have the shape {shape} that it declares")
            entries = numbers.view(np.complex128) if pairs else numbers
            return entries.astype(dtype).reshape(shape, order="C" if by_row else "F")

        return Variable(shape, dtype.name, lambda index: values()[index])
