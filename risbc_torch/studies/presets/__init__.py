"""Study files that ship with the package."""

import tomllib
from importlib.resources import files
from typing import Any

from risbc_torch.model.errors import unknown_name


def preset_names() -> list[str]:
    """The names of all presets: those of the TOML files in this folder."""
    names = (entry.name for entry in files(__name__).iterdir())
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def preset_text(name: str) -> str:
    """A preset as a user would copy it, comments included."""
    if name not in preset_names():
        raise unknown_name("preset", name, preset_names())
    return (files(__name__) / f"{name}.toml").read_text(encoding="utf-8")


def preset_tables(name: str) -> dict[str, Any]:
    """A preset as the mapping that `run_study` takes."""
    return tomllib.loads(preset_text(name))
