"""Uniform line and planar arrays: their steering vectors, and the correlation of their fading."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from risbc_torch.model.errors import InputError, require_integer
from risbc_torch.scenarios.geometry import Point, as_points, in_space, is_number

Orientation = str | float | tuple[Point, ...]

_PLANES = ("xy", "xz", "yx", "yz", "zx", "zy")


@dataclass(frozen=True)
class Array:
    """`count` elements on a grid: element n is in row n // columns and column n % columns.

    Attributes:
        spacing: between neighbours, in wavelengths.
        orientation: as `as_orientation` returns it.
    """

    count: int
    columns: int
    spacing: float
    orientation: Orientation

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns. The last row may be short."""
        return -(-self.count // self.columns), self.columns

    @property
    def axes(self) -> np.ndarray:
        """The unit vectors along a row and along a column, (2, 3)."""
        if isinstance(self.orientation, str):
            return np.eye(3)[["xyz".index(letter) for letter in self.orientation]]
        if isinstance(self.orientation, tuple):
            return _unit_vectors(self.orientation)
        azimuth = math.radians(self.orientation)
        return np.array([[math.cos(azimuth), math.sin(azimuth), 0], [0, 0, 1]])

    def steering(self, offsets: np.ndarray) -> np.ndarray:
        """exp(2πi p_n · u), (..., count), towards offsets (..., 3) with the directions u.

        p_n is the place of element n in wavelengths, measured from element 0.
        """
        offsets = offsets[..., None, :]
        along_row, along_column = (np.vecdot(offsets, axis) for axis in self.axes)
        row, column = 2 * np.pi * self.spacing * self._grid()
        phase = column * along_row + row * along_column
        return np.exp(1j * phase / np.sqrt(np.vecdot(offsets, offsets)))

    def _grid(self) -> np.ndarray:
        return np.array(np.divmod(np.arange(self.count), self.columns))


@lru_cache(maxsize=1)
def correlation_root(array: Array) -> np.ndarray:
    """The symmetric root of R = sinc(2 · distance in wavelengths), as in isotropic scattering."""
    row, column = array._grid()
    distances = array.spacing * np.hypot(row - row[:, None], column - column[:, None])
    values, vectors = np.linalg.eigh(np.sinc(2 * distances))
    # A dense grid has eigenvalues at the level of rounding, which a root would magnify.
    values[values < array.count * np.finfo(float).eps * values[-1]] = 0
    return (vectors * np.sqrt(values)) @ vectors.T


def row_length(end: str, count: int, rows: Any, columns: Any) -> int:
    """The elements to a row, from the settings `{end}_rows` and `{end}_columns`."""
    if rows is not None and columns is not None:
        raise InputError(f"{end}_rows and {end}_columns each fix the other. Give one of them.")
    if columns is not None:
        require_integer(f"{end}_columns", columns)
        return min(int(columns), count)
    if rows is None:
        return count
    if isinstance(rows, str) and rows == "square":
        return math.isqrt(count - 1) + 1
    require_integer(f"{end}_rows, unless it is 'square',", rows)
    if count % rows:
        raise InputError(
            f"{end}_rows = {rows} does not divide {count} elements into equal rows. Change either "
            f"number, or give {end}_columns, which lets the last row be short."
        )
    return count // int(rows)


def as_orientation(given: Any, name: str) -> Orientation:
    """Two axes such as "yz", an azimuth in degrees, or two perpendicular vectors."""
    if isinstance(given, str) and given in ("x", "y", "z", *_PLANES):
        return (given + ("x" if given == "z" else "z"))[:2]
    if is_number(given) and math.isfinite(given):
        return float(given)
    try:
        vectors = as_points(given, name, 2)
    except InputError:
        vectors = ()
    if vectors and all(map(any, vectors)) and abs(np.dot(*_unit_vectors(vectors))) < 1e-3:
        return vectors
    raise InputError(
        f"{name} must say where the rows and the columns run, not {given!r}. Give two axes such "
        "as 'yz', the rows' angle from x in degrees, or two perpendicular vectors [x, y, z]."
    )


def _unit_vectors(vectors: tuple[Point, ...]) -> np.ndarray:
    return np.array([in_space(vector) / math.hypot(*vector) for vector in vectors])
