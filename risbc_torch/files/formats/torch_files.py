"""Files of `torch.save`: a pickle that describes the tensors, and the bytes of their storages.

`torch.load` either runs code from a file, or refuses all of it for one NumPy scalar or a newer
pickle protocol. So the pickle is read as plain data, and only arrays of numbers are built from it.
"""

import functools
import io
import re
import struct
import sys
import zipfile
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
import torch

from risbc_torch.files.formats.inert_pickle import Pickled, read_pickle
from risbc_torch.files.formats.variables import Cells, Index, Node, Record, Variable, from_array
from risbc_torch.model.errors import InputError

_DTYPES = {
    "ComplexDouble": torch.complex128,
    "ComplexFloat": torch.complex64,
    "Double": torch.float64,
    "Float": torch.float32,
    "Half": torch.float16,
    "BFloat16": torch.bfloat16,
    "Long": torch.int64,
    "Int": torch.int32,
    "Short": torch.int16,
    "Char": torch.int8,
    "Byte": torch.uint8,
    "Bool": torch.bool,
}
# Types that came after the storage classes are named by the tensor itself.
_NEWER = {str(each): each for each in (torch.complex32, torch.uint16, torch.uint32, torch.uint64)}
_WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
# In the older format, the content follows a signature, a version and facts of the machine.
_OLD_PREAMBLE = 3

Storages = Callable[[str], bytearray]


def open_torch(archive: zipfile.ZipFile) -> Record:
    """The entries of a saved dict; anything else goes by the name `array`."""
    names = archive.namelist()
    # After `set_crc32_options(False)` every checksum is zero. zipfile tests none that is None.
    members: list[Any] = archive.infolist()
    if not any(member.CRC for member in members):
        for member in members:
            member.CRC = None
    folder = next(name for name in names if name.endswith("/data.pkl")).removesuffix("data.pkl")
    if (
        f"{folder}byteorder" in names
        and archive.read(f"{folder}byteorder").decode() != sys.byteorder
    ):
        raise InputError("It was saved with another byte order. Save it there with numpy.savez.")
    content, _ = read_pickle(io.BytesIO(archive.read(f"{folder}data.pkl")))
    return _root(
        content, functools.cache(lambda key: bytearray(archive.read(f"{folder}data/{key}")))
    )


def open_old_torch(file: BinaryIO) -> Record:
    """As `open_torch`, for the format before torch 1.6, where the storages follow the pickle."""
    stream = io.BytesIO(file.read())
    content, references = [read_pickle(stream) for _ in range(_OLD_PREAMBLE + 1)][-1]
    kinds, storages = {key: kind for _, kind, key, *_ in references}, {}
    for key in read_pickle(stream)[0]:
        size = struct.unpack("<Q", stream.read(8))[0] * (_dtype(kinds[key]) or torch.uint8).itemsize
        storages[key] = bytearray(stream.read(size))
        if len(storages[key]) < size:
            raise EOFError("a tensor is incomplete")
    return _root(content, storages.__getitem__)


def _root(content: Any, storages: Storages) -> Record:
    node = _node(content, storages)
    return node if isinstance(node, Record) else Record(["array"], lambda _: node)


def _dtype(storage_class: type[Pickled]) -> torch.dtype | None:
    return _DTYPES.get(storage_class.name.rpartition(".")[2].removesuffix("Storage"))


def _node(value: Any, storages: Storages) -> Node:
    if isinstance(value, Pickled) and not value:
        return _object(value, storages)
    if isinstance(value, dict):
        items = {str(key): item for key, item in value.items()}
        return Record(list(items), lambda key: _node(items[key], storages))
    if isinstance(value, list | tuple):
        return Cells((len(value),), lambda at: _node(value[at[0]], storages), python=True)
    if isinstance(value, str | int | float):
        return from_array(np.asarray(value))
    return Variable((0,), "None") if value is None else Variable((), type(value).__name__)


def _object(value: Pickled, storages: Storages) -> Node:
    """Tensors and NumPy's arrays, by the functions that would have rebuilt them."""
    function, arguments = value.name.rpartition(".")[2], value.arguments
    found: Node | None = None
    if value.name.startswith("torch."):
        if function.startswith("_rebuild_parameter"):
            return _node(arguments[0], storages)
        if function.startswith("_rebuild_from_type"):
            return _node(arguments[0](*arguments[2]), storages)
        if function in ("_rebuild_tensor_v2", "_rebuild_tensor_v3"):
            found = _tensor(arguments, function.endswith("3"), storages)
        elif function.startswith("_rebuild_"):
            return Variable((), "a tensor that is not dense", cure="Save a dense tensor.")
    elif value.name.startswith("numpy.") and function == "scalar":
        found = _numpy_array(arguments[1], arguments[0], (), "C")
    elif value.name.startswith("numpy.") and function == "_reconstruct":
        _, shape, dtype, fortran, data = value.state
        found = _numpy_array(data, dtype, shape, "F" if fortran else "C")
    elif value.name.startswith("numpy.") and function == "_frombuffer":
        found = _numpy_array(*arguments)
    elif function == "complex" and all(isinstance(part, float) for part in arguments):
        found = from_array(np.asarray(complex(*arguments)))
    cure = "Loading it could run code. Save its arrays as tensors in a dict."
    return found or Variable((), f"a pickled object ({value.name})", cure=cure)


def _tensor(arguments: tuple[Any, ...], typed: bool, storages: Storages) -> Variable:
    storage, offset, shape, stride, _, _, *rest = arguments
    _, storage_class, key, *_ = storage.arguments
    dtype = _NEWER.get(rest.pop(0).name) if typed else _dtype(storage_class)
    if dtype is None or dtype == torch.bool:
        kind = "bool" if dtype else "of an unusual number format"
        return Variable(tuple(shape), kind, cure="Save it in single or double precision.")
    # A tensor may carry a conjugation or a negation that is not yet applied to its storage.
    pending = rest[0] if rest else {}

    def fetch(index: Index) -> np.ndarray:
        whole = torch.frombuffer(storages(key), dtype=dtype).as_strided(shape, stride, offset)
        values = whole[index].to(_WIDER.get(dtype, dtype)).numpy()
        values = values.conj() if pending.get("conj") else values
        return -values if pending.get("neg") else values

    return Variable(tuple(map(int, shape)), str(dtype).removeprefix("torch."), fetch)


def _numpy_array(
    data: Any, dtype: Pickled, shape: Any, order: Any, axes: Any = None
) -> Variable | None:
    """None unless it holds numbers or text. The order "K" is C order before a transposition."""
    code = dtype.arguments[0]
    if not re.fullmatch(r"[biufcU]\d+", code):
        return None
    # Protocol 2 has no bytes, and stores them as a call that encodes a text.
    data = (data.arguments or ("",))[0] if isinstance(data, Pickled) else data
    data = data.encode("latin1") if isinstance(data, str) else data
    values = np.frombuffer(data, dtype.state[1] + code)
    stored = values.reshape(shape, order="C" if order == "K" else order)
    return from_array((stored if axes is None else stored.transpose(axes)).copy())
