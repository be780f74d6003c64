"""The fields of designs with named axes, for xarray and pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from risbc_torch.model.status import USABLE, Status

# In a study, the status of a realization that has no sound chunk.
MISSING = -1
STATUS_NAMES = {MISSING: "missing"} | {int(status): status.name.lower() for status in Status}

_INNER_AXES = {
    "sinr": ("user",),
    "no_path": ("user",),
    "precoders": ("user", "antenna"),
}
_FIRST_INDEX = {"user": 0, "iteration": 1}


def inner_axes(name: str, rank: int) -> tuple[str, ...]:
    """The `rank` axes that a field has for one realization."""
    if name == "theta":
        return (*(f"theta_{axis}" for axis in range(rank - 1)), "element")
    return ("iteration",) if name.startswith("history_") else _INNER_AXES.get(name, ())


def annotated(results: xr.Dataset) -> xr.Dataset:
    """With `solved`, the meanings of the status codes, and numbers for users and iterations."""
    results["solved"] = results["status"].isin(USABLE)
    results["solved"].attrs = {"long_name": "whether the objective is a result"}
    results["status"].attrs = {
        "flag_values": np.array(list(STATUS_NAMES), np.int8),
        "flag_meanings": " ".join(STATUS_NAMES.values()),
    }
    present = [axis for axis in _FIRST_INDEX if axis in results.sizes]
    return results.assign_coords(
        {axis: _FIRST_INDEX[axis] + np.arange(results.sizes[axis]) for axis in present}
    )


def designs_dataset(fields: Mapping[str, Any]) -> xr.Dataset:
    """Every tensor among the fields of `Designs`, under its name in a study's results."""
    tensors: dict[str, Tensor] = {}
    for name, value in fields.items():
        if isinstance(value, dict):
            tensors |= {f"{name}_{key}": tensor for key, tensor in value.items()}
        elif isinstance(value, Tensor):
            tensors[name] = value
    axes = {name: inner_axes(name, tensor.ndim - 1) for name, tensor in tensors.items()}
    if tensors["precoders"].shape[1] != tensors["sinr"].shape[1]:
        axes["precoders"] = ("beam", "antenna")
    results = xr.Dataset(
        {
            name: (("realization", *axes[name]), tensor.numpy(force=True).copy())
            for name, tensor in tensors.items()
        },
        {"realization": np.arange(len(fields["status"]))},
        {name: value for name, value in fields.items() if isinstance(value, str)},
    )
    quantity = fields["quantity"]
    results["objective"].attrs = {"long_name": quantity.label, "units": quantity.unit}
    return annotated(results)


def realization_table(results: xr.Dataset) -> pd.DataFrame:
    """A row per realization: its status by name, the fields that are one number, and each SINR."""
    columns: dict[Any, Any] = {"status": [STATUS_NAMES[code] for code in results["status"].values]}
    for name, field in results.drop_vars(["status", "solved"]).items():
        if field.ndim == 1:
            columns[name] = field.values
    columns |= {f"sinr_{user}": row for user, row in enumerate(results["sinr"].values.T)}
    # Last, so that the columns of earlier releases keep their places.
    columns["solved"] = results["solved"].values
    return pd.DataFrame(columns, pd.Index(results["realization"].values, name="realization"))
