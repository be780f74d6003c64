"""A .npz or .mat file that is filled chunk by chunk, and appears whole or not at all."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from risbc_torch.files.atomic import PathLike, atomic_write, check_writable
from risbc_torch.model.errors import InputError
from risbc_torch.model.units import show_bytes

MAX_MATLAB_BYTES = 2**31 - 2**10


class _Column(NamedTuple):
    file: IO[bytes]
    dtype: np.dtype
    row: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.file.tell() // (self.dtype.itemsize * math.prod(self.row)), *self.row)


class Spool(ExitStack):
    """Arrays that grow along their first axis, kept in nameless files beside the output.

    Args:
        path: the output, which is checked at once.
        sizes: the bytes that the large arrays will have in the end.
        inputs: files that must not be overwritten.
    """

    def __init__(self, path: PathLike, sizes: list[int], inputs: Iterable[PathLike] = ()) -> None:
        super().__init__()
        self.path = Path(path)
        check_writable(path, inputs)
        self._matlab = self.path.suffix.lower() == ".mat"
        if not self._matlab and self.path.suffix.lower() != ".npz":
            raise InputError(f"Cannot tell the format of {path}. End its name in .npz or .mat.")
        if self._matlab and max(sizes) > MAX_MATLAB_BYTES:
            raise InputError(
                f"An array of {show_bytes(max(sizes))} is past the limit of 2 GiB in a .mat file. "
                "Write .npz, or fewer realizations."
            )
        disk = shutil.disk_usage(self.path.parent)
        # Some network file systems report no size at all.
        if disk.total and 2 * sum(sizes) > disk.free:
            raise InputError(
                f"Writing {path} needs {show_bytes(2 * sum(sizes))} of disk, and only "
                f"{show_bytes(disk.free)} are free. Write elsewhere, or fewer realizations."
            )
        self._columns: dict[str, _Column] = {}

    def append(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Add the next rows of each array."""
        for name, rows in arrays.items():
            if name not in self._columns:
                file = self.enter_context(tempfile.TemporaryFile(dir=self.path.parent))  # noqa: SIM115
                self._columns[name] = _Column(file, rows.dtype, rows.shape[1:])
            column = self._columns[name]
            column.file.write(np.ascontiguousarray(rows, column.dtype).data)

    def finish(self, extras: Mapping[str, Any]) -> None:
        """Write the file, with further small values."""
        with atomic_write(self.path) as temporary, temporary.open("wb") as file:
            (self._write_matlab if self._matlab else self._write_npz)(file, extras)

    def _write_npz(self, file: IO[bytes], extras: Mapping[str, Any]) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for name, column in self._columns.items():
                header = {"descr": column.dtype.str, "fortran_order": False, "shape": column.shape}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    column.file.seek(0)
                    shutil.copyfileobj(column.file, member, 2**22)
            for name, value in extras.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)

    def _write_matlab(self, file: IO[bytes], extras: Mapping[str, Any]) -> None:
        from scipy.io import savemat

        # SciPy writes the file's header only at its start, so arrays can go one at a time.
        savemat(file, {name: _for_matlab(value) for name, value in extras.items()})
        for name, column in self._columns.items():
            shape = column.shape
            column.file.seek(0)
            array = np.frombuffer(column.file.read(), column.dtype).reshape(shape)
            savemat(file, {name: _for_matlab(array)}, oned_as="column")


def _for_matlab(value: Any) -> Any:
    # MATLAB rounds arithmetic on integer types, which would surprise in mean(iterations) / 2.
    array = np.asarray(value)
    return array.astype(np.float64) if array.dtype.kind in "iu" else value
