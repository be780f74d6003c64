"""MATLAB v5 to v7, through SciPy. A variable is read whole, once its declared size is known."""

import functools
import io
import math
import os
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from risbc_torch.files.formats.limits import check_size
from risbc_torch.files.formats.matlab_v5_tags import check_matrix, object_name
from risbc_torch.files.formats.variables import Cells, Node, Record, Variable, from_array, unusable

_HEADER_BYTES = 128
_COMPRESSED = 15
_NUMERIC = {"double", "single"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


def open_matlab(file: BinaryIO, max_bytes: float) -> Record:
    """The variables of the file."""
    from scipy.io import loadmat, whosmat

    header = file.read(_HEADER_BYTES)
    order = "<" if header[126:] == b"IM" else ">"
    length, start, entries = os.fstat(file.fileno()).st_size, _HEADER_BYTES, {}
    while start < length:
        file.seek(start)
        lead = file.read(4096)
        kind, count = struct.unpack(f"{order}II", lead[:8])
        if start + 8 + count > length:
            raise EOFError(f"a variable ends at byte {start + 8 + count} of {length}")
        lead = lead[: 8 + count]
        if kind == _COMPRESSED:
            lead = zlib.decompressobj().decompress(lead[8:], 4096)
        # One variable at a time: SciPy cannot list a whole file that holds a MATLAB object, such
        # as a string or a table.
        try:
            name, shape, matlab_class = whosmat(io.BytesIO(header + lead))[0]
        except TypeError:
            (name, matlab_class), shape = object_name(memoryview(lead)[8:], order), ()
        if name and not name.startswith("__"):
            declared = max(struct.unpack(f"{order}I", lead[4:8])[0], 8 * math.prod(shape))
            entries[name] = (shape, matlab_class, declared, start, 8 + count)
        start += 8 + count

    @functools.cache
    def load(name: str) -> Any:
        _, _, declared, start, count = entries[name]
        check_size(f"The variable {name!r}", declared, max_bytes)
        file.seek(start)
        content = header + _unpacked(file.read(count), order, declared)
        check_matrix(memoryview(content)[_HEADER_BYTES + 8 :], order)
        return loadmat(io.BytesIO(content))[name]

    def field(name: str) -> Node:
        shape, matlab_class, declared, *_ = entries[name]
        if matlab_class in _NUMERIC and declared > max_bytes:
            return Variable(shape, matlab_class, lambda index: load(name)[index])
        if matlab_class in _NUMERIC | {"struct", "cell", "char"}:
            return _node(load(name))
        return unusable(shape, matlab_class)

    return Record(list(entries), field)


def _unpacked(element: bytes, order: str, declared: int) -> bytes:
    """A variable without its compression, which may not give more than was declared."""
    if struct.unpack_from(f"{order}I", element)[0] != _COMPRESSED:
        return element
    stream = zlib.decompressobj()
    content = stream.decompress(memoryview(element)[8:], declared + 16)
    if stream.unconsumed_tail or len(content) > declared + 8:
        raise ValueError("a variable is larger than it declares")
    return content


def _node(value: Any) -> Node:
    if type(value) is not np.ndarray:
        kind = "a MATLAB object" if isinstance(value, np.ndarray) else "a sparse matrix"
        return unusable(getattr(value, "shape", ()), kind)
    if value.dtype.names:
        names = list(value.dtype.names)
        records = Cells(value.shape, lambda at: Record(names, lambda key: _node(value[at][key])))
        return records.item((0,) * value.ndim) if value.size == 1 else records
    if value.dtype.hasobject:
        return Cells(value.shape, lambda at: _node(value[at]))
    return from_array(value)
