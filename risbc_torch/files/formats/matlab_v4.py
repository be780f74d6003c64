"""MATLAB v4: matrices one after another, each behind five integers and its name."""

import functools
import io
import struct
from typing import BinaryIO, NamedTuple

import numpy as np

from risbc_torch.files.formats.limits import check_size
from risbc_torch.files.formats.variables import Node, Record, from_array, unusable

_HEADER_BYTES = 20
_ITEM_BYTES = (8, 4, 4, 2, 2, 1)
_SPARSE = 2
_MAX_NAME = 256


class _Header(NamedTuple):
    name: str
    sparse: bool
    length: int


def _header(lead: bytes) -> _Header | None:
    """The matrix that begins here. Its first integer has one digit each for byte order, nothing,
    number format and kind."""
    for machine, order in enumerate("<>" if len(lead) > _HEADER_BYTES else ""):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5I", lead)
        number, kind = divmod(code - 1000 * machine, 10)
        name = lead[_HEADER_BYTES : _HEADER_BYTES + min(name_bytes, _MAX_NAME)]
        if 0 <= number < len(_ITEM_BYTES) and kind <= _SPARSE and imaginary <= 1:
            text = name.rstrip(b"\0").decode("latin1")
            if text.isidentifier() and name.endswith(b"\0"):
                data = rows * columns * _ITEM_BYTES[number] * (1 + imaginary * (kind != _SPARSE))
                length = _HEADER_BYTES + name_bytes + data
                return _Header(text, kind == _SPARSE, length)
    return None


def is_matlab_v4(lead: bytes) -> bool:
    """Whether a file begins as this format does, which has no signature."""
    return _header(lead) is not None


def open_matlab_v4(file: BinaryIO, size: int, max_bytes: float) -> Record:
    """The variables of the file."""
    from scipy.io import loadmat

    start, entries = 0, {}
    while start < size:
        file.seek(start)
        header = _header(file.read(_HEADER_BYTES + _MAX_NAME))
        if header is None or start + header.length > size:
            raise EOFError(f"the variable at byte {start} is incomplete")
        entries[header.name] = (start, header)
        start += header.length

    @functools.cache
    def field(name: str) -> Node:
        start, header = entries[name]
        if header.sparse:
            return unusable((), "a sparse matrix")
        check_size(f"The variable {name!r}", header.length, max_bytes)
        file.seek(start)
        with np.errstate(invalid="ignore"):
            return from_array(loadmat(io.BytesIO(file.read(header.length)))[name])

    return Record(list(entries), field)
