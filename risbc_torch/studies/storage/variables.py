"""The arrays of many chunks as one for each field, padded where their sizes differ."""

import numpy as np

from risbc_torch.model.labelled import MISSING, inner_axes
from risbc_torch.studies.storage.chunks import Chunk


class Variables:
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
            values = _with_rank(values, array.ndim - 2, 1)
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
        array = _with_rank(self.arrays[name], values.ndim + 2, 3)
        shape = _with_rank(values, array.ndim - 2, 1).shape
        self.arrays[name] = _widened(name, array, tuple(map(max, array.shape[3:], shape[1:])))
        return self.arrays[name]

    def aligned(self, custom: bool) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Each array with the names of its inner axes, which have one length across arrays.

        A `custom` problem may have more beams than users.
        """
        outer = len(self.shape)
        axes = {name: inner_axes(name, array.ndim - outer) for name, array in self.arrays.items()}
        beams = self.arrays.get("precoders", self.arrays["sinr"]).shape[3]
        if custom and beams != self.arrays["sinr"].shape[3]:
            axes["precoders"] = ("beam", "antenna")
        lengths: dict[str, int] = {}
        for name, array in self.arrays.items():
            for axis, length in zip(axes[name], array.shape[3:], strict=True):
                lengths[axis] = max(length, lengths.get(axis, 0))
        return {
            name: (axes[name], _widened(name, array, tuple(lengths[axis] for axis in axes[name])))
            for name, array in self.arrays.items()
        }


def _with_rank(array: np.ndarray, rank: int, outer: int) -> np.ndarray:
    """With axes of length 1 after the `outer` ones, as surfaces differ in the shape of θ."""
    return np.expand_dims(array, tuple(range(outer, outer + rank - array.ndim)))


def _widened(name: str, array: np.ndarray, inner: tuple[int, ...]) -> np.ndarray:
    """Pad the last axes: a trace keeps its last value, and absent users and elements are NaN."""
    lead = array.ndim - len(inner)
    if array.shape[lead:] == inner:
        return array
    widths = [(0, 0)] * lead + [(0, n - m) for n, m in zip(inner, array.shape[lead:], strict=True)]
    if name.startswith("history_"):
        return np.pad(array, widths, mode="edge")
    return np.pad(array, widths, constant_values=False if array.dtype == bool else np.nan)
