"""Study files that ship with the package."""

import tomllib
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

from risbc_torch.model.errors import unknown_name


def _preset_files() -> dict[str, Traversable]:
    """The TOML files in the `presets` folder of any part of the package."""
    folders = (part / "presets" for part in files("risbc_torch").iterdir())
    entries = (entry for folder in folders if folder.is_dir() for entry in folder.iterdir())
    return {e.name.removesuffix(".toml"): e for e in entries if e.name.endswith(".toml")}


def preset_names() -> list[str]:
    """The names of all presets."""
    return sorted(_preset_files())


def preset_text(name: str) -> str:
    """A preset as a user would copy it, comments included."""
    if name not in preset_names():
        raise unknown_name("preset", name, preset_names())
    return _preset_files()[name].read_text(encoding="utf-8")


def preset_tables(name: str) -> dict[str, Any]:
    """A preset as the mapping that `run_study` takes."""
    return tomllib.loads(preset_text(name))
