"""Files of `torch.save`, through the loader that admits only tensors and plain containers."""

import pickle
from typing import Any, BinaryIO

import numpy as np
import torch

from risbc_torch.files.variables import Cells, Index, Node, Record, Variable, from_array
from risbc_torch.model.errors import InputError

_WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def open_torch(file: BinaryIO) -> Record:
    """The entries of a saved dict; anything else goes by the name `array`."""
    try:
        content = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            "It holds pickled objects other than tensors, and loading those could run code. "
            "Save a dict of tensors."
        ) from None
    node = _node(content)
    return node if isinstance(node, Record) else Record(["array"], lambda _: node)


def _node(value: Any) -> Node:
    if isinstance(value, dict):
        items = {str(key): item for key, item in value.items()}
        return Record(list(items), lambda key: _node(items[key]))
    if isinstance(value, list | tuple):
        return Cells((len(value),), lambda at: _node(value[at[0]]))
    if isinstance(value, str | int | float | complex):
        return from_array(np.asarray(value))
    if value is None:
        return Variable((0,), "None")
    if not isinstance(value, torch.Tensor):
        return Variable((), type(value).__name__)
    if value.layout != torch.strided or value.is_quantized or value.is_meta or value.is_nested:
        return Variable((), "a tensor that is not dense", cure="Save a dense tensor.")

    def fetch(index: Index) -> np.ndarray:
        return value[index].to(_WIDER.get(value.dtype, value.dtype)).numpy(force=True)

    kind = str(value.dtype).removeprefix("torch.")
    return Variable(tuple(value.shape), kind, None if kind == "bool" else fetch)
