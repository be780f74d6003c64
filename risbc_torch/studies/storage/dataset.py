"""The chunks of a store, gathered into one xarray Dataset."""

import json
import math
import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from risbc_torch.model.errors import InputError, require_flag, unknown_name
from risbc_torch.model.labelled import MISSING, annotated, inner_axes
from risbc_torch.model.units import Quantity
from risbc_torch.problems.registry import PROBLEMS
from risbc_torch.studies.storage.chunks import Chunk, ChunkName, gaps
from risbc_torch.studies.storage.migration import overcharged
from risbc_torch.studies.storage.store import MANIFEST, Store, latest_study, read_manifest

# The most memory that is spent on realizations of which nothing is stored.
PLACEHOLDER_BYTES = 2**26

_PROVENANCE = ("risbc_torch", "torch", "device")

Labels = str | Sequence[str] | Mapping[str, str] | None


class _Variables:
    """Arrays of shape (method, point, realization, ...) that grow as wider chunks arrive."""

    def __init__(self, methods: int, points: int, realizations: np.ndarray, users: int) -> None:
        self.realizations = realizations
        self.shape = shape = (methods, points, len(realizations))
        self.arrays: dict[str, np.ndarray] = {
            "objective": np.full(shape, np.nan),
            "sinr": np.full((*shape, users), np.nan),
            "status": np.full(shape, MISSING, np.int8),
            "iterations": np.zeros(shape, np.int32),
            "seconds": np.full(shape, np.nan),
        }

    def insert(self, method: int, chunk: Chunk) -> None:
        first, stop = np.searchsorted(self.realizations, [chunk.name.first, chunk.name.stop])
        share = chunk.record["seconds"] / (chunk.name.stop - chunk.name.first)
        for name, values in (chunk.arrays | {"seconds": np.full(stop - first, share)}).items():
            array = self._fitting(name, values)
            if name.startswith("history_"):
                values = _widened(name, values, array.shape[3:])
            rows = array[method, chunk.name.point, first:stop]
            rows[:, *map(slice, values.shape[1:])] = values[: stop - first]
        if "no_path" in chunk.record:
            if "no_path" not in self.arrays:
                self.arrays["no_path"] = np.zeros((*self.shape, 0), bool)
            lost = _widened("no_path", self.arrays["no_path"], self.arrays["sinr"].shape[3:])
            row, user = np.array(chunk.record["no_path"]).T
            kept = row < stop - first
            lost[method, chunk.name.point, first + row[kept], user[kept]] = True
            self.arrays["no_path"] = lost

    def _fitting(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self.arrays:
            kind = np.result_type(values.dtype, np.float64)
            self.arrays[name] = np.full(self.shape + values.shape[1:], np.nan, kind)
        inner = tuple(map(max, self.arrays[name].shape[3:], values.shape[1:]))
        self.arrays[name] = _widened(name, self.arrays[name], inner)
        return self.arrays[name]

    def aligned(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Each array with the names of its inner axes, which have one length across arrays."""
        axes = {name: inner_axes(name) for name in self.arrays}
        lengths: dict[str, int] = {}
        for name, array in self.arrays.items():
            for axis, length in zip(axes[name], array.shape[3:], strict=True):
                lengths[axis] = max(length, lengths.get(axis, 0))
        return {
            name: (axes[name], _widened(name, array, tuple(lengths[axis] for axis in axes[name])))
            for name, array in self.arrays.items()
        }


def _widened(name: str, array: np.ndarray, inner: tuple[int, ...]) -> np.ndarray:
    """Pad the last axes: a trace keeps its last value, and absent users and elements are NaN."""
    lead = array.ndim - len(inner)
    if array.shape[lead:] == inner:
        return array
    widths = [(0, 0)] * lead + [(0, n - m) for n, m in zip(inner, array.shape[lead:], strict=True)]
    if name.startswith("history_"):
        return np.pad(array, widths, mode="edge")
    return np.pad(array, widths, constant_values=False if array.dtype == bool else np.nan)


def load_results(
    folder: str | os.PathLike[str],
    *,
    extras: bool = True,
    labels: Labels = None,
    latest: bool = False,
) -> xr.Dataset:
    """All that a result folder holds, finished or not.

    `objective`, `status`, `solved`, `iterations` and `seconds` have the dimensions label (of the
    method), one for each swept parameter, and realization; `sinr` adds user. An objective that is
    not `solved` is no result: `results.objective.where(results.solved).mean("realization")`.

    A realization that is not computed yet, or whose chunk is damaged, has status −1 and NaN values.
    Those that no method has begun are left out if they would take over 64 MiB, and counted in
    `omitted_realizations`.

    Args:
        folder: the `out` of a run.
        extras: also load stored designs and histories, which can be large.
        labels: the methods to load, in this order; a dict also gives them new labels.
        latest: only the methods, sweep points and realizations of the study that ran last, which
            `risbc report` shows.
    """
    require_flag("latest", latest)
    store = open_store(folder)
    if latest:
        store = Store(store.folder, latest_study(store.manifest))
    results = gather(store, surplus=not latest, extras=extras, labels=labels)
    for text in outdated(results):
        warnings.warn(text, stacklevel=2)
    return results


def method_settings(results: xr.Dataset) -> dict[str, dict[str, Any]]:
    """The values of each method's settings, by label."""
    labels, texts = (results[name].values.tolist() for name in ("label", "settings"))
    return dict(zip(labels, map(json.loads, texts), strict=True))


def outdated(results: xr.Dataset) -> list[str]:
    """A warning for each method that an earlier release computed by a rule since corrected."""
    study = json.loads(results.attrs["study"])
    texts = (overcharged(*method, study) for method in method_settings(results).items())
    return list(filter(None, texts))


def open_store(folder: str | os.PathLike[str]) -> Store:
    """A result folder, seen through its own manifest."""
    path = Path(folder).expanduser()
    manifest = read_manifest(path)
    if manifest is None:
        raise InputError(
            f"{path} has no {MANIFEST}, so it holds no study. Name the folder that was given to "
            "`risbc run --out`, or run the study first."
        )
    return Store(path, manifest)


def label_names(known: Sequence[str], labels: Labels) -> dict[str, str]:
    """The chosen ones of the `known` labels, each with the name that it is to have."""
    chosen = known if labels is None else [labels] if isinstance(labels, str) else list(labels)
    if not len(chosen):
        raise InputError(f"No label is chosen. Choose from: {', '.join(known)}.")
    for label in chosen:
        if label not in known:
            raise unknown_name("label", label, known)
    names = list(labels.values() if isinstance(labels, Mapping) else chosen)
    for index, name in enumerate(names):
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"A label must be one line of printable text, not {name!r}.")
        if name in names[:index]:
            raise InputError(f"Two methods would be called {name!r}. Name each once.")
    return dict(zip(chosen, names, strict=True))


def gather(
    store: Store, *, surplus: bool, extras: bool | Collection[str] = True, labels: Labels = None
) -> xr.Dataset:
    """The results of the store's manifest. Nothing in the folder is changed.

    Args:
        surplus: also take realizations past the manifest's count, left by a larger run.
        extras: whether to take designs and histories, or the names of those to take.
        labels: as in `load_results`.
    """
    manifest = store.manifest
    shown = label_names([method["label"] for method in manifest["methods"]], labels)
    names = {label: store.names(label) for label in shown}
    every = [name for found in names.values() for name in found]
    count = max([manifest["realizations"], *(name.stop for name in every if surplus)])
    begun = _begun(every, count)
    grid = {axis["name"]: len(axis["values"]) for axis in manifest["axes"]}
    variables = _Variables(len(shown), math.prod(grid.values()), begun, manifest["users"])
    damaged: list[Path] = []
    provenance: dict[str, set[str]] = {key: set() for key in _PROVENANCE}
    engines: dict[str, set[str]] = {label: set() for label in shown}
    for index, label in enumerate(shown):
        wanted = [name for name in names[label] if name.first < count]
        for chunk in store.read(label, wanted, damaged.append):
            for name in [] if extras is True else chunk.arrays.keys() - {"sinr", *(extras or ())}:
                if inner_axes(name):
                    del chunk.arrays[name]
            variables.insert(index, chunk)
            engines[label].add(chunk.record.get("engine", "torch"))
            for key, seen in provenance.items():
                seen.add(chunk.record[key])
    # Not "method", which xarray's `sel` takes as an argument of its own.
    outer = {"label": len(shown), **grid, "realization": len(begun)}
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
    coordinates = _coordinates(store, shown) | {
        "engine": ("label", [", ".join(sorted(seen)) for seen in engines.values()]),
        "realization": begun,
    }
    results = _padded(xr.Dataset(data, coordinates, attributes), count)
    results["seconds"].attrs = {"long_name": "the realization's share of its chunk's solver time"}
    return annotated(results)


def _begun(names: Iterable[ChunkName], count: int) -> np.ndarray:
    """The realizations below `count` that some chunk holds, in order."""
    unbegun = gaps(((name.first, name.stop) for name in names), 0, count)
    return np.concatenate([np.arange(0), *(np.arange(*span) for span in gaps(unbegun, 0, count))])


def _padded(results: xr.Dataset, count: int) -> xr.Dataset:
    """With all `count` realizations, if the absent ones take little memory."""
    absent = count - results.sizes["realization"]
    each = sum(
        field.dtype.itemsize
        * math.prod(n for axis, n in field.sizes.items() if axis != "realization")
        for field in results.values()
    )
    if 0 < absent * each <= PLACEHOLDER_BYTES:
        blanks = {"status": MISSING, "iterations": 0, "no_path": False}
        results = results.reindex(realization=np.arange(count), fill_value=blanks)
    return results.assign_attrs(omitted_realizations=count - results.sizes["realization"])


def _coordinates(store: Store, shown: dict[str, str]) -> dict[str, Any]:
    stored = {method["label"]: method for method in store.manifest["methods"]}
    methods = [stored[label] for label in shown]
    quantities = [quantity_of(method["objective"]) for method in methods]
    return {
        "label": list(shown.values()),
        "stored_label": ("label", list(shown)),
        "problem": ("label", [method["objective"] for method in methods]),
        "quantity": ("label", [quantity.label for quantity in quantities]),
        "unit": ("label", [quantity.unit for quantity in quantities]),
        "lower_is_better": ("label", [quantity.lower_is_better for quantity in quantities]),
        "settings": ("label", [json.dumps(method["settings"]["values"]) for method in methods]),
        **sweep_coordinates(store),
    }


def sweep_coordinates(store: Store) -> dict[str, Any]:
    """The swept parameters as coordinates of a Dataset, with their units."""
    coordinates = {}
    for axis in store.manifest["axes"]:
        notes = {"units": axis["unit"], "scale": "dB" if axis["decibels"] else ""}
        notes = {key: note for key, note in notes.items() if note}
        coordinates[axis["name"]] = (axis["name"], axis["values"], notes)
    return coordinates


def quantity_of(problem: str) -> Quantity:
    """What the objective of this name measures."""
    if problem not in PROBLEMS:
        raise InputError(f"This release has no objective {problem!r}. Upgrade risbc_torch.")
    return PROBLEMS[problem]._quantity


def sweep_names(results: xr.Dataset) -> list[str]:
    """The swept parameters, in the order of the study file."""
    return [str(name) for name in results["objective"].dims if name not in ("label", "realization")]
