"""HDF5 and MATLAB v7.3, read slice by slice. Nothing outside the file is ever followed."""

import math
from typing import Any

import h5py
import numpy as np

from risbc_torch.files.limits import check_size
from risbc_torch.files.variables import Cells, Index, Node, Record, Variable

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_TEXT_LENGTH = 2**16
_OUTSIDE = Variable(
    (), "a link to data in another file", cure="Name that file itself, or copy the data in."
)


class Hdf5Reader:
    """The tree of an open file. With `matlab`, axes and names are as MATLAB shows them."""

    def __init__(self, file: h5py.File, matlab: bool, max_bytes: float) -> None:
        self.file, self.matlab, self.max_bytes = file, matlab, max_bytes

    def group(self, group: h5py.Group) -> Record:
        """The members of a group."""
        names = [name for name in group if not (self.matlab and name.startswith("#"))]
        return Record(names, lambda name: self._member(group, name), "." if self.matlab else "/")

    def _member(self, group: h5py.Group, name: str) -> Node:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            # Its path could lead through an external link.
            return Variable((), f"a link to {link.path!r}", cure="Name its target.")
        return self._node(group[name]) if isinstance(link, h5py.HardLink) else _OUTSIDE

    def _node(self, item: Any) -> Node:
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" in item.attrs:
                return Variable((), "a sparse matrix", cure="Save full(x).")
            return self.group(item)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return Variable((), "no data")
        if item.external or item.is_virtual:
            return _OUTSIDE
        shape = item.shape[::-1] if self.matlab else item.shape
        if self.matlab:
            attributes = item.attrs
            if "MATLAB_empty" in attributes:
                return Variable((0, 0), "empty")
            if "MATLAB_object_decode" in attributes:
                return Variable((), "a MATLAB object")
            if attributes.get("MATLAB_class") in (b"char", "char"):
                codes = self._read(item, ()).ravel().tolist() if item.size <= _TEXT_LENGTH else []
                return Variable(shape, "text", text="".join(map(chr, codes)))
            if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
                check_size(f"The cell array {item.name!r}", 64 * item.size, self.max_bytes)
                references = self._read(item, ()).T
                return Cells(shape, lambda at: self._node(self.file[references[at]]))
        return self._array(item, shape)

    def _array(self, dataset: h5py.Dataset, shape: tuple[int, ...]) -> Variable:
        dtype = dataset.dtype
        if h5py.check_string_dtype(dtype):
            short = dataset.size == 1 and dtype.itemsize <= _TEXT_LENGTH
            text = self._read(dataset, ()).item().decode(errors="replace") if short else None
            return Variable(shape, "text", text=text)
        parts = next((pair for pair in _PARTS if set(pair) == set(dtype.names or ())), None)
        if parts and all(dtype[part].kind in "iuf" for part in parts):
            # h5py widens a number format that it does not know, and then writes past its buffer.
            if dtype[0].itemsize + dtype[1].itemsize > dataset.id.get_type().get_size():
                raise ValueError(f"{dataset.name!r} has an unknown number format")
            dtype = np.result_type(dtype[0], dtype[1], np.complex64)
        elif dtype.kind not in "iufc":
            return Variable(shape, dtype.name)

        def fetch(index: Index) -> np.ndarray:
            values = self._read(dataset, index[::-1] if self.matlab else index)
            if parts:
                stored, values = values, np.empty(values.shape, dtype)
                values.real, values.imag = stored[parts[0]], stored[parts[1]]
            return values.T if self.matlab else values

        return Variable(shape, dtype.name, fetch)

    def _read(self, dataset: h5py.Dataset, index: Index) -> np.ndarray:
        # HDF5 unpacks a whole chunk to read any part of it.
        chunk = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
        check_size(f"One stored chunk of {dataset.name!r}", chunk, self.max_bytes)
        return np.asarray(dataset[index])
