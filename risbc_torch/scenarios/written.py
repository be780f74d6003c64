"""Settings that are written with their unit, such as "50 m" and "3 dB", as plain numbers."""

from typing import Any

from risbc_torch.model.units import parse_decibels, parse_length

PLACES = ("bs_position", "ris_position", "user_center", "user_line", "user_positions", "user_box")
LENGTHS = (*PLACES, "user_radius", *(f"{place}_{axis}" for place in PLACES for axis in "xyz"))


def without_units(name: str, value: Any, depth: int = 2) -> Any:
    """A setting's value in metres or decibels. Whatever is no text of those kinds stays as it is.

    `depth` bounds the lists that are entered: a list of points is the deepest setting.
    """
    if name not in LENGTHS and not name.endswith("_db"):
        return value
    if isinstance(value, list | tuple) and depth:
        return [without_units(name, item, depth - 1) for item in value]
    # JSON has no infinity and TOML no null, so stored settings spell them as text.
    if not isinstance(value, str) or value in ("inf", "-inf", "none"):
        return value
    return parse_length(value, name) if name in LENGTHS else parse_decibels(value, name)
