"""HDF5, plain or of MATLAB v7.3 or Octave, read slice by slice. No link is ever followed."""

import math
from contextlib import suppress
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from risbc_torch.files.formats.limits import check_size
from risbc_torch.files.formats.variables import (
    OCTAVE_RANGES,
    Cells,
    Index,
    Node,
    Record,
    Variable,
    cells_by_column,
    octave_range,
    struct_array,
    unusable,
)
from risbc_torch.model.errors import InputError

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_TEXT_LENGTH = 2**16
_OUTSIDE = Variable(
    (), "a link to data in another file", cure="Name that file itself, or copy the data in."
)


def open_hdf5(file: h5py.File, matlab: bool, max_bytes: float) -> tuple[str, Record]:
    """The name of the format, and the variables."""
    reader = Hdf5Reader(file, matlab, max_bytes)
    if matlab:
        return "MATLAB v7.3", reader.group(file)
    return "Octave HDF5" if _is_octave(_first_member(file)) else "HDF5", reader.group(file)


def _first_member(group: h5py.Group) -> Any:
    name = next(iter(group), "")
    own = name and isinstance(group.get(name, getlink=True), h5py.HardLink)
    return group[name] if own else None


def _is_struct_array(group: h5py.Group) -> bool:
    """MATLAB keeps one as a struct whose fields are references, with no class of their own."""
    if group.attrs.get("MATLAB_class") not in (b"struct", "struct"):
        return False
    field = _first_member(group)
    references = isinstance(field, h5py.Dataset) and h5py.check_ref_dtype(field.dtype)
    return bool(references) and "MATLAB_class" not in field.attrs


def _is_octave(item: Any) -> bool:
    """Whether it is a variable of Octave: a group that holds its `type` and its `value`."""
    return isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs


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
        if _is_octave(item):
            return Hdf5Reader(self.file, True, self.max_bytes)._octave(item)
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" in item.attrs:
                return Variable((), "a sparse matrix", cure="Save full(x).")
            record = self.group(item)
            if self.matlab and _is_struct_array(item):
                return struct_array({name: record.field(name) for name in record.names})
            return record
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

    def _octave(self, group: h5py.Group) -> Node:
        """Octave reverses the axes as MATLAB does, and keeps a cell's items as _0, _1 and so on."""
        kind, value = getattr(self._member(group, "type"), "text", ""), self._member(group, "value")
        if "OCTAVE_EMPTY_MATRIX" in group.attrs:
            return Variable((0, 0), "empty")
        if isinstance(value, Variable):
            if value.fetch and kind.endswith("string"):
                one_row = value.shape == (1, value.size) and value.size <= _TEXT_LENGTH
                codes = value.read().tobytes() if one_row else None
                text = None if codes is None else codes.decode(errors="replace")
                return Variable(value.shape, "text", text=text)
            if kind in OCTAVE_RANGES and value.shape == () and value.kind.startswith("void"):
                base, limit, step = self._read(group["value"], ()).item()
                return octave_range(group.name, base, limit, step, self.max_bytes)
            return unusable(value.shape, kind) if kind.endswith("range") else value
        if not isinstance(value, Record) or kind not in ("scalar struct", "struct", "cell"):
            return unusable((), kind)
        if kind == "scalar struct":
            return value
        if kind == "struct":
            return struct_array({name: value.field(name) for name in value.names})
        sizes = value.field("dims")
        if not isinstance(sizes, Variable) or sizes.size > 64:
            raise ValueError(f"{group.name!r} has no shape")
        items = sorted(set(value.names) - {"dims"}, key=lambda name: int(name[1:]))
        return cells_by_column(tuple(sizes.read().tolist())[::-1], lambda i: value.field(items[i]))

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
        try:
            return np.asarray(dataset[index])
        except OSError:
            if not _missing_filters(dataset):
                raise
        # Importing this package, if it is there, registers its filters with HDF5.
        with suppress(ImportError):
            import_module("hdf5plugin")
        if missing := _missing_filters(dataset):
            raise InputError(
                f"{dataset.name!r} is compressed with the HDF5 filter {' and '.join(missing)}, "
                "which is not installed. Run pip install hdf5plugin, or save it again with gzip "
                "or no compression."
            )
        return np.asarray(dataset[index])


def _missing_filters(dataset: h5py.Dataset) -> list[str]:
    properties = dataset.id.get_create_plist()
    filters = map(properties.get_filter, range(properties.get_nfilters()))
    return [
        f"{code} ({name.decode(errors='replace')})" if name else str(code)
        for code, _, _, name in filters
        if not h5py.h5z.filter_avail(code)
    ]
