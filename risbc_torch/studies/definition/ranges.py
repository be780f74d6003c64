"""A range in a sweep, such as { from = "-10 dBm", to = "10 dBm", step = 5 }, as a list."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from risbc_torch.model.errors import InputError, require_integer, unknown_name
from risbc_torch.model.units import split_quantity

MAX_POINTS = 10_000

_SPACINGS = ("step", "count", "factor")
_EXAMPLE = "{ from = 10, to = 100, step = 10 }"
_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_COLON_RANGE = re.compile(
    rf"[\[\s]*+({_NUMBER})\s*:\s*({_NUMBER})(?:\s*:\s*({_NUMBER}))?[\]\s]*+([a-zA-Z]*+)\s*"
)


def expand_range(table: Mapping[str, Any]) -> list[Any]:
    """The values, `to` included if the steps reach it: numbers, or text with the ends' unit."""
    for key in table:
        if key not in ("from", "to", *_SPACINGS):
            raise unknown_name("key of a range", key, ("from", "to", *_SPACINGS))
    spacings = [key for key in _SPACINGS if key in table]
    if len(spacings) != 1 or len(table) != 3:
        raise InputError(
            f"A range has from, to, and one of step, count and factor, as in {_EXAMPLE}."
        )
    (first, unit), (last, last_unit), (size, size_unit) = (
        _quantity(key, table[key]) for key in ("from", "to", *spacings)
    )
    if unit.lower() != last_unit.lower() or "MW" in (unit, last_unit):
        raise InputError(
            f"from = {table['from']!r} and to = {table['to']!r} need the same unit, such as dBm."
        )
    decibels = unit.lower().startswith("db")
    step_units = (unit.lower(), "db" if decibels else "") if "step" in table else ()
    if size_unit.lower() not in ("", *step_units):
        raise InputError(
            f"{spacings[0]} = {table[spacings[0]]!r} does not fit the unit of from and to. Leave "
            "its unit out; for steps in decibels, give from and to in decibels."
        )
    spaced = {"step": _stepped, "count": _counted, "factor": _multiplied}[spacings[0]]
    numbers = [_plain(number) for number in spaced(first, last, size)]
    return [f"{number} {unit}" for number in numbers] if unit else numbers


def colon_range_cure(key: str, text: str) -> str | None:
    """How to write a range such as 10:10:40 in a study; None if the text is no such range."""
    match = _COLON_RANGE.fullmatch(text)
    # Realizations cannot be swept, and a file's are indeed chosen as 100:200.
    if match is None or key == "realizations":
        return None
    *texts, unit = match.groups()
    numbers = [float(text) for text in texts if text]
    first, step, last = numbers if len(numbers) == 3 else (numbers[0], 1, numbers[1])
    # MATLAB has the step in the middle. Where that gives no second point, Python's order is meant.
    if abs(step) > abs(last - first) and len(numbers) == 3:
        step, last = last, step
    start, end = (f'"{x:.15g} {unit}"' if unit else f"{x:.15g}" for x in (first, last))
    form = f"{{ from = {start}, to = {end}, step = {step:.15g} }}"
    return f"A range goes in a study's [sweep], and is written {key} = {form}."


def _quantity(key: str, given: Any) -> tuple[Decimal, str]:
    """As a decimal, so that three steps of 0.1 are the 0.3 that a list would hold."""
    number, unit = split_quantity(str(given))
    if unit is None or not math.isfinite(number) or unit[:1] in tuple(",."):
        raise InputError(f'{key} must be a number or text such as "10 dBm", not {given!r}.')
    return Decimal(repr(number)), unit


def _plain(number: Decimal) -> int | float:
    rounded = float(f"{number:.15g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded


def _stepped(first: Decimal, last: Decimal, step: Decimal) -> list[Decimal]:
    if not step or (last - first) * step < 0:
        raise InputError(
            f"Steps of {_plain(step)} do not lead from {_plain(first)} to {_plain(last)}. Change "
            "the step, or its sign."
        )
    return [first + index * step for index in _indices((last - first) / step)]


def _counted(first: Decimal, last: Decimal, count: Decimal) -> list[Decimal]:
    require_integer("count", _plain(count), 2, MAX_POINTS)
    return [first + index * (last - first) / (count - 1) for index in range(int(count))]


def _multiplied(first: Decimal, last: Decimal, factor: Decimal) -> list[Decimal]:
    if min(first, last, factor) <= 0 or factor == 1 or (last - first) * (factor - 1) < 0:
        raise InputError(
            f"A factor of {_plain(factor)} does not lead from {_plain(first)} to {_plain(last)}. "
            "All three must be positive, as in { from = 16, to = 256, factor = 2 }."
        )
    return [first * factor**index for index in _indices((last / first).ln() / factor.ln())]


def _indices(steps: Decimal) -> range:
    count = math.floor(steps + Decimal("1e-9")) + 1
    if count > MAX_POINTS:
        raise InputError(f"The range has more than the limit of {MAX_POINTS} points. Use fewer.")
    return range(count)
