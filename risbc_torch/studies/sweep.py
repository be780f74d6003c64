"""Problem arguments as a study writes them, and the axes of a sweep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any, TypedDict

from risbc_torch.model.errors import InputError
from risbc_torch.model.units import parse_power, parse_ratio
from risbc_torch.problems.registry import PROBLEMS

MAX_POINTS = 10_000
# TOML has no null.
UNSET = "none"

PROBLEM_ARGUMENTS = [
    *dict.fromkeys(field.name for kind in PROBLEMS.values() for field in fields(kind)),
    "weight",
]
_POWERS = ("power", "noise")


class Axis(TypedDict):
    """One swept parameter: its coordinates, all numbers or all text, and their unit."""

    name: str
    values: list[Any]
    unit: str
    # Whether the study gave the values in decibels, which is how they are then drawn.
    decibels: bool


def python_value(value: Any) -> Any:
    """The value, or None for the text "none"."""
    return None if isinstance(value, str) and value == UNSET else value


def problem_arguments(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of all layers, later ones winning, with `weight` = λ turned into (λ, 1 − λ)."""
    arguments = {}
    for layer in layers:
        if "weight" in layer and "weights" in layer:
            raise InputError("weight and weights say the same thing. Keep one.")
        for key, value in layer.items():
            if key != "weight":
                arguments[key] = python_value(value)
            elif _is_number(value) and 0 <= value <= 1:
                arguments["weights"] = (value, 1 - value)
            else:
                raise InputError(
                    f"weight is the first of two users' weight, from 0 to 1, not {value!r}. For "
                    "more users write weights = [...]."
                )
    return arguments


def make_axis(name: str, given: Sequence[Any]) -> Axis:
    """The axis for the values that a study lists."""
    if not given:
        raise InputError("The list is empty. Give at least one value, or remove the key.")
    values = [_number(name, value) for value in given]
    numeric = all(map(_is_number, values))
    if not numeric:
        values = [_text(value) for value in given]
    if len(set(values)) < len(values):
        twice = next(given[i] for i, value in enumerate(values) if value in values[:i])
        raise InputError(f"{twice!r} is listed twice. Keep one.")
    decibels = numeric and all("db" in str(value).lower() for value in given)
    unit = "W" if numeric and name in _POWERS else ""
    return {"name": name, "values": values, "unit": unit, "decibels": decibels}


def check_size(axes: Sequence[Axis]) -> None:
    """Refuse a sweep past the stated limit before its points are listed."""
    points = math.prod(len(axis["values"]) for axis in axes)
    if points > MAX_POINTS:
        raise InputError(
            f"The sweep has {points} points, more than the limit of {MAX_POINTS}. Split the study."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _number(name: str, value: Any) -> Any:
    if not isinstance(value, str) or value == UNSET:
        return value
    if name in _POWERS:
        return parse_power(value, name)
    return parse_ratio(value, name) if name == "min_sinr" else value


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.15g}" if _is_number(value) else str(value)
