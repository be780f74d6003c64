"""NumPy's .npy and .npz. Pickled members are named, never loaded."""

import functools
import math
import os
import struct
import zipfile
from collections.abc import Callable
from typing import IO, BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from risbc_torch.files.formats.limits import check_size
from risbc_torch.files.formats.variables import Index, Record, Variable, from_array

# Members up to this size are read whole, which also tests their checksum.
_WHOLE_BYTES = 2**26
_TEXT_BYTES = 2**20


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _header(stream: IO[bytes], available: int) -> _Header:
    first = npy.read_magic(stream) == (1, 0)
    header = _Header(*(npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream))
    if not header.dtype.hasobject and header.size > available - stream.tell():
        raise EOFError(f"an array declares {header.size} bytes, but only {available} are there")
    return header


def _variable(header: _Header, fetch: Callable[[Index], np.ndarray]) -> Variable:
    if header.dtype.hasobject:
        cure = "Loading it could run code. Save a plain numeric array, and leave out None."
        return Variable(header.shape, "a pickled object", cure=cure)
    if header.dtype.kind in "US" and header.size <= _TEXT_BYTES:
        return from_array(np.asarray(fetch(())))
    return Variable(header.shape, header.dtype.name, fetch if header.dtype.kind in "iufc" else None)


def _mapped(file: BinaryIO, offset: int, header: _Header) -> Callable[[Index], np.ndarray]:
    # Fortran order is C order with the axes reversed.
    turn = -1 if header.fortran else 1
    shape = header.shape[::turn]

    def view(index: Index) -> np.ndarray:
        return np.memmap(file, header.dtype, "r", offset, shape or (1,)).reshape(shape)[index]

    def fetch(index: Index) -> np.ndarray:
        if not header.size:
            return np.empty(header.shape, header.dtype)[index]
        if not shape:
            return np.array(view(()))
        index = index[::turn]
        values = np.empty(view(index).shape, header.dtype)
        # Mapped anew for each slab, so that its pages leave the process again. With the
        # realizations last, one chunk of them touches pages all over the file.
        step = max(1, _WHOLE_BYTES * shape[0] // header.size)
        for first in range(0, len(values), step):
            values[first : first + step] = view(index)[first : first + step]
        return values.T if header.fortran else values

    return fetch


def open_npy(file: BinaryIO) -> Record:
    """The file's one array, under the name `array`."""
    header = _header(file, os.fstat(file.fileno()).st_size)
    variable = _variable(header, _mapped(file, file.tell(), header))
    return Record(["array"], lambda _: variable)


def open_npz(file: BinaryIO, archive: zipfile.ZipFile, max_bytes: float) -> Record:
    """The archive's arrays. Large ones are read in place unless they are compressed."""

    def member(name: str) -> Variable:
        info = archive.getinfo(f"{name}.npy")
        with archive.open(info) as stream:
            header, start = _header(stream, info.file_size), stream.tell()
        if info.compress_type == zipfile.ZIP_STORED and header.size > min(_WHOLE_BYTES, max_bytes):
            # The member follows its local header, which ends with a name and an extra field.
            file.seek(info.header_offset + 26)
            offset = info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            return _variable(header, _mapped(file, offset + start, header))

        @functools.cache
        def whole() -> np.ndarray:
            check_size(f"The compressed array {name!r}", header.size, max_bytes)
            with archive.open(info) as stream:
                return npy.read_array(stream, allow_pickle=False)

        return _variable(header, lambda index: whole()[index])

    return Record([name[:-4] for name in archive.namelist() if name.endswith(".npy")], member)
