"""Positions in metres, and the steering vectors between them."""

import math
from numbers import Real
from typing import Any

import numpy as np

from risbc_torch.model.errors import InputError

Point = tuple[float, ...]

# Both arrays are uniform and linear, with half-wavelength spacing.
BS_AXIS = 1
RIS_AXIS = 0


def is_number(value: object) -> bool:
    """Whether `value` is a real number other than NaN, True or False."""
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def as_point(given: Any, name: str) -> Point:
    """A position of two or three finite coordinates, as a tuple."""
    items = given.tolist() if hasattr(given, "tolist") else given
    shaped = isinstance(items, list | tuple) and len(items) in (2, 3)
    if not shaped or not all(is_number(item) and abs(item) < 1e12 for item in items):
        raise InputError(f"{name} must be [x, y] or [x, y, z] in metres, not {given!r}.")
    return tuple(float(item) for item in items)


def as_points(given: Any, name: str, count: int) -> tuple[Point, ...]:
    """Exactly `count` positions."""
    items = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(items, list | tuple) or len(items) != count:
        raise InputError(f"{name} must list {count} positions, each as [x, y], not {given!r}.")
    return tuple(as_point(item, f"Each of {name}") for item in items)


def in_space(point: Point) -> np.ndarray:
    """The position as (x, y, z); z is 0 if it was left out."""
    return np.array([*point, 0.0][:3])


def steering(count: int, axis: int, offset: np.ndarray) -> np.ndarray:
    """exp(iπ n cos φ) for n < `count`, with φ the angle between the array's axis and `offset`."""
    return np.exp(1j * np.pi * np.arange(count) * offset[axis] / np.linalg.norm(offset))
