"""Resolved settings as a store records them, and the test of whether two sets are the same."""

import json
import math
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypedDict

from risbc_torch.model.errors import InputError

# In settings, the value of what the sweep sets.
SWEPT = "swept"


class Settings(TypedDict):
    """Every value by its dotted key, defaults included, and the keys that are no defaults."""

    values: dict[str, Any]
    given: list[str]


def settings(values: Mapping[str, Any], given: Iterable[str]) -> Settings:
    """Settings in the form in which they come back from a JSON file."""
    plain = json.loads(json.dumps(values, default=str))
    return {"values": plain, "given": sorted(set(given) & set(values))}


def prefixed(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values of one table under their dotted keys."""
    return {f"{prefix}.{key}": value for key, value in values.items()}


def changed_fields(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that have no default, or another value than it."""
    values = {field.name: (getattr(record, field.name), field.default) for field in fields(record)}
    return {
        name: value
        for name, (value, default) in values.items()
        if hasattr(value, "shape") or value != default
    }


def difference(stored: Settings, wanted: Settings, ignored: Container[str] = ()) -> str | None:
    """The first setting that differs, in words; None if there is none.

    A default that only one side knows is no difference, so that a store outlives a release that
    adds an option. A default that has changed is one.
    """
    old, new = stored["values"], wanted["values"]
    for key in {**new, **old}:
        counts = (key in old and key in new) or key in stored["given"] or key in wanted["given"]
        if counts and key not in ignored and not _same(old.get(key), new.get(key)):
            was, now = ("not set" if side.get(key) is None else side[key] for side in (old, new))
            return f"{key} is {was} there and {now} here"
    return None


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_same(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        # Decibels are converted by the platform's pow, whose last digit may vary.
        return math.isclose(old, new, rel_tol=1e-13) or (math.isnan(old) and math.isnan(new))
    return bool(old == new)


@contextmanager
def located(key: str) -> Iterator[None]:
    """Put the key of the study file in front of an error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
