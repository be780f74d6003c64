"""The sweep points of a Dataset, and their names in tables and figures."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

_TITLES = {
    "power": "Transmit power",
    "noise": "Noise power",
    "weight": "Weight of user 1",
    "elements": "Surface elements N",
    "antennas": "Antennas M",
    "users": "Users K",
    "ris_position": "Surface position (m)",
    "phase_bits": "Phase resolution (bits)",
    "min_sinr": "Minimum SINR",
}


def points(results: xr.Dataset, names: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Every combination of the named coordinates, as a selection for `Dataset.sel`."""
    for values in itertools.product(*(results[name].values.tolist() for name in names)):
        yield dict(zip(names, values, strict=True))


def shown(results: xr.Dataset, name: str, values: Any) -> tuple[Any, str]:
    """Values of a swept parameter and their unit, in decibels if the study wrote them so."""
    notes = results[name].attrs
    if notes.get("scale") != "dB":
        return values, notes.get("units", "")
    offset, unit = (30, "dBm") if notes.get("units") == "W" else (0, "dB")
    return np.round(10 * np.log10(values) + offset, 9) + 0.0, unit


def value_text(results: xr.Dataset, name: str, value: Any) -> str:
    """One value with its unit, such as `-10 dBm`."""
    value, unit = shown(results, name, value)
    return value if isinstance(value, str) else f"{value:g} {unit}".rstrip()


def point_text(results: xr.Dataset, point: dict[str, Any]) -> str:
    """A point in words, such as `power = -10 dBm, elements = 20`."""
    return ", ".join(f"{name} = {value_text(results, name, v)}" for name, v in point.items())


def axis_title(name: str, unit: str) -> str:
    """The label of a figure's axis for a swept parameter."""
    return _TITLES.get(name, name) + (f" ({unit})" if unit else "")
