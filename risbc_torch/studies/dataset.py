"""The chunks of a store, gathered into one xarray Dataset."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from risbc_torch.model.solution import Status
from risbc_torch.studies.chunks import Chunk
from risbc_torch.studies.store import Store

# The status of a realization that has no sound chunk.
MISSING = -1
STATUS_NAMES = {MISSING: "missing"} | {int(status): status.name.lower() for status in Status}

_INNER_AXES = {"sinr": ("user",), "theta": ("element",), "precoders": ("user", "antenna")}
_PROVENANCE = ("risbc_torch", "torch", "device")


class _Variables:
    """Arrays of shape (method, point, realization, ...) that grow as wider chunks arrive."""

    def __init__(self, shape: tuple[int, int, int], users: int) -> None:
        self.shape = shape
        self.arrays: dict[str, np.ndarray] = {
            "objective": np.full(shape, np.nan),
            "sinr": np.full((*shape, users), np.nan),
            "status": np.full(shape, MISSING, np.int8),
            "iterations": np.zeros(shape, np.int32),
            "seconds": np.full(shape, np.nan),
        }

    def insert(self, method: int, chunk: Chunk) -> None:
        first, stop = chunk.name.first, min(chunk.name.stop, self.shape[2])
        share = chunk.record["seconds"] / (chunk.name.stop - first)
        for name, values in (chunk.arrays | {"seconds": np.full(stop - first, share)}).items():
            array = self._fitting(name, values)
            if name.startswith("history_"):
                values = _widened(name, values, array.shape[3:])
            rows = array[method, chunk.name.point, first:stop]
            rows[:, *map(slice, values.shape[1:])] = values[: stop - first]

    def _fitting(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self.arrays:
            kind = np.result_type(values.dtype, np.float64)
            self.arrays[name] = np.full(self.shape + values.shape[1:], np.nan, kind)
        inner = tuple(map(max, self.arrays[name].shape[3:], values.shape[1:]))
        self.arrays[name] = _widened(name, self.arrays[name], inner)
        return self.arrays[name]

    def aligned(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Each array with the names of its inner axes, which have one length across arrays."""
        axes = {name: _inner_axes(name) for name in self.arrays}
        lengths: dict[str, int] = {}
        for name, array in self.arrays.items():
            for axis, length in zip(axes[name], array.shape[3:], strict=True):
                lengths[axis] = max(length, lengths.get(axis, 0))
        return {
            name: (axes[name], _widened(name, array, tuple(lengths[axis] for axis in axes[name])))
            for name, array in self.arrays.items()
        }


def _inner_axes(name: str) -> tuple[str, ...]:
    return ("iteration",) if name.startswith("history_") else _INNER_AXES.get(name, ())


def _widened(name: str, array: np.ndarray, inner: tuple[int, ...]) -> np.ndarray:
    """Pad the last axes: a trace keeps its last value, and absent users and elements are NaN."""
    lead = array.ndim - len(inner)
    if array.shape[lead:] == inner:
        return array
    widths = [(0, 0)] * lead + [(0, n - m) for n, m in zip(inner, array.shape[lead:], strict=True)]
    if name.startswith("history_"):
        return np.pad(array, widths, mode="edge")
    return np.pad(array, widths, constant_values=np.nan)


def gather(store: Store, *, surplus: bool, extras: bool = True) -> xr.Dataset:
    """The results of the store's manifest. Nothing in the folder is changed.

    Args:
        surplus: also take realizations past the manifest's count, left by a larger run.
        extras: also take designs and histories, which can be large.
    """
    manifest = store.manifest
    labels = [method["label"] for method in manifest["methods"]]
    names = {label: store.names(label) for label in labels}
    stops = [name.stop for found in names.values() for name in found] if surplus else []
    count = max([manifest["realizations"], *stops])
    grid = {axis["name"]: len(axis["values"]) for axis in manifest["axes"]}
    variables = _Variables((len(labels), math.prod(grid.values()), count), manifest["users"])
    damaged: list[Path] = []
    provenance: dict[str, set[str]] = {key: set() for key in _PROVENANCE}
    for index, label in enumerate(labels):
        wanted = [name for name in names[label] if name.first < count]
        for chunk in store.read(label, wanted, damaged.append):
            for name in [] if extras else list(chunk.arrays):
                if name != "sinr" and _inner_axes(name):
                    del chunk.arrays[name]
            variables.insert(index, chunk)
            for key, seen in provenance.items():
                seen.add(chunk.record[key])
    # Not "method", which xarray's `sel` takes as an argument of its own.
    outer = {"label": len(labels), **grid, "realization": count}
    data = {
        name: ((*outer, *inner), array.reshape(*outer.values(), *array.shape[3:]))
        for name, (inner, array) in variables.aligned().items()
    }
    attributes = {
        "format": manifest["format"],
        "description": manifest["description"],
        "study": json.dumps(manifest["settings"]["values"]),
        "damaged_chunks": len(damaged),
        **{key: ", ".join(sorted(seen)) for key, seen in provenance.items()},
    }
    return _annotated(xr.Dataset(data, _coordinates(store, count), attributes))


def _coordinates(store: Store, count: int) -> dict[str, Any]:
    methods = store.manifest["methods"]
    coordinates: dict[str, Any] = {
        "label": [method["label"] for method in methods],
        "problem": ("label", [method["objective"] for method in methods]),
        "settings": ("label", [json.dumps(method["settings"]["values"]) for method in methods]),
        "realization": np.arange(count),
        "user": np.arange(store.manifest["users"]),
    }
    for axis in store.manifest["axes"]:
        notes = {"units": axis["unit"], "scale": "dB" if axis["decibels"] else ""}
        notes = {key: note for key, note in notes.items() if note}
        coordinates[axis["name"]] = (axis["name"], axis["values"], notes)
    return coordinates


def _annotated(results: xr.Dataset) -> xr.Dataset:
    results["status"].attrs = {
        "flag_values": np.array(list(STATUS_NAMES), np.int8),
        "flag_meanings": " ".join(STATUS_NAMES.values()),
    }
    results["seconds"].attrs = {"long_name": "the realization's share of its chunk's solver time"}
    if "iteration" in results.sizes:
        results = results.assign_coords(iteration=np.arange(1, results.sizes["iteration"] + 1))
    return results


def sweep_names(results: xr.Dataset) -> list[str]:
    """The swept parameters, in the order of the study file."""
    return [str(name) for name in results["objective"].dims if name not in ("label", "realization")]
