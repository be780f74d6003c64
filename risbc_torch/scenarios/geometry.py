"""Positions in metres, and the regions in which users are drawn."""

import math
from numbers import Real
from typing import Any

import numpy as np

from risbc_torch.model.errors import InputError

Point = tuple[float, ...]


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


def in_disc(center: Point, radius: float, uniform: np.ndarray) -> np.ndarray:
    """Points (..., 3) uniform over a level disc, from numbers (..., 3) uniform in [0, 1)."""
    distance, angle = radius * np.sqrt(uniform[..., 0]), 2 * np.pi * uniform[..., 1]
    offsets = [distance * np.cos(angle), distance * np.sin(angle), np.zeros_like(angle)]
    return in_space(center) + np.stack(offsets, -1)


def in_box(corners: tuple[Point, ...], uniform: np.ndarray) -> np.ndarray:
    """The same over the box between two opposite corners."""
    start, end = map(in_space, corners)
    return start + (end - start) * uniform


def on_sphere(uniform: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3) uniform over all directions, from numbers (..., 2) in [0, 1)."""
    height, angle = 2 * uniform[..., 0] - 1, 2 * np.pi * uniform[..., 1]
    radius = np.sqrt(1 - height * height)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), height], -1)
