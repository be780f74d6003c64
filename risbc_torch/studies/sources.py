"""Where a study's channels come from: a scenario, or a user's files."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar

from risbc_torch.model.channels import Channels, Sizes
from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.problems.base import Problem
from risbc_torch.problems.registry import PROBLEMS
from risbc_torch.scenarios.named import SCENARIO_NAMES, scenario
from risbc_torch.scenarios.rician import Scenario
from risbc_torch.studies.schema import StudyFile, check_keys
from risbc_torch.studies.settings import Settings, located, prefixed, settings

DEFAULT_REALIZATIONS = 1000

# A scenario's defaults for the problem, which do not touch its channels.
_PROBLEM_FIELDS = ("objective", "power", "noise")
_SCENARIO_FIELDS = [field.name for field in fields(Scenario)]
_FILE_KEYS = ["file", "bs_ris", "ris_user", "direct", "convention", "realizations", "users"]


@dataclass(frozen=True)
class DrawnSource:
    """Realization i depends only on the scenario, the seed and i."""

    scenario: Scenario
    seed: int
    table: Mapping[str, Any]

    parameters: ClassVar[list[str]] = [n for n in _SCENARIO_FIELDS if n not in _PROBLEM_FIELDS]

    @property
    def sizes(self) -> Sizes:
        return self.scenario.sizes

    @property
    def defaults(self) -> dict[str, Any]:
        return {name: getattr(self.scenario, name) for name in _PROBLEM_FIELDS}

    def changed(self, swept: Mapping[str, Any]) -> "DrawnSource":
        """The source at a sweep point."""
        table = {**self.table, **swept}
        return replace(self, scenario=_scenario(table), table=table) if swept else self

    def realizations(self, asked: int | None) -> int:
        return asked or DEFAULT_REALIZATIONS

    def describe(self) -> Settings:
        values = {name: v for name, v in asdict(self.scenario).items() if name in self.parameters}
        described = {"seed": self.seed, **prefixed("scenario", values)}
        return settings(described, ["seed", *prefixed("scenario", self.table)])

    def read(self, first: int, stop: int) -> Channels:
        return self.scenario.draw(stop - first, seed=self.seed, first=first)

    def close(self) -> None:
        """There is nothing to release."""


class FileSource:
    """Channel files, known by their content: they may move, but not change."""

    parameters: ClassVar[list[str]] = []

    def __init__(self, path: Path, keywords: Mapping[str, Any]) -> None:
        self._path, self._keywords = path, dict(keywords)
        self._opened: Any = None
        opened = self._open()
        try:
            self.sizes: Sizes = opened.sizes
            self.defaults: dict[str, Any] = dict(opened.defaults)
            self.notes: list[str] = opened.notes
            self.drawn_from: str | None = opened.scenario
            self._count, self._paths = len(opened), [Path(name) for name in opened.paths]
        finally:
            self.close()
        self._stamps = self._stamp()
        self._digests = [_digest(name) for name in self._paths]

    def changed(self, swept: Mapping[str, Any]) -> "FileSource":
        return self

    def realizations(self, asked: int | None) -> int:
        if asked is not None and asked > self._count:
            raise InputError(
                f"realizations: {asked} are asked for, but the channels hold {self._count}. Lower "
                "the number, or leave it out to use them all."
            )
        return asked or self._count

    def describe(self) -> Settings:
        keywords = {key: value for key, value in self._keywords.items() if key != "max_bytes"}
        values = prefixed("channels", {"sha256": ", ".join(self._digests), **keywords})
        return settings(values, values)

    def read(self, first: int, stop: int) -> Channels:
        self._check_unchanged()
        channels = self._open().read(first, stop)
        self._check_unchanged()
        return channels

    def close(self) -> None:
        if self._opened is not None:
            self._opened.close()
        self._opened = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None}

    def _open(self) -> Any:
        from risbc_torch.files.channels import open_channels

        if self._opened is None:
            self._opened = open_channels(self._path, **self._keywords)
        return self._opened

    def _stamp(self) -> list[tuple[int, int]]:
        return [(found.st_size, found.st_mtime_ns) for found in map(Path.stat, self._paths)]

    def _check_unchanged(self) -> None:
        for path, old, new in zip(self._paths, self._stamps, self._stamp(), strict=True):
            if old != new:
                raise InputError(
                    f"{path} changed while the study ran. Finished chunks are kept: restore the "
                    "file and run again, or use another folder for the new channels."
                )


Source = DrawnSource | FileSource


def open_source(file: StudyFile, folder: Path) -> Source:
    """The source that the study file names."""
    if (file.scenario is None) == (file.channels is None):
        raise InputError(
            'A study needs exactly one source of channels: [scenario] with name = "paper-sum-rate" '
            'or another, or [channels] with file = "channels.npz".'
        )
    if file.scenario is not None:
        check_keys("scenario", file.scenario, ["name", *_SCENARIO_FIELDS])
        if "name" not in file.scenario:
            raise InputError(f"scenario.name: add it, as {' or '.join(map(repr, SCENARIO_NAMES))}.")
        with located("scenario"):
            return DrawnSource(_scenario(file.scenario), file.seed, file.scenario)
    keywords = dict(file.channels or {})
    check_keys("channels", keywords, [*_FILE_KEYS, "max_bytes"])
    name = keywords.pop("file", None)
    if not isinstance(name, str):
        raise InputError('channels.file: name the channel file, as in file = "channels.npz".')
    with located("channels"):
        return FileSource(folder / Path(name).expanduser(), keywords)


def make_problem(source: Source, arguments: Mapping[str, Any]) -> Problem:
    """The problem of a study's arguments; those that are absent or None are the source's own."""
    merged = {k: v for k, v in [*source.defaults.items(), *arguments.items()] if v is not None}
    for key in ("objective", "power", "noise"):
        if key not in merged:
            raise InputError(f"The channel file does not say the {key}. Add {key} to [problem].")
    objective = merged.pop("objective")
    if not isinstance(objective, str) or objective not in PROBLEMS:
        raise unknown_name("objective", objective, PROBLEMS)
    known = [field.name for field in fields(PROBLEMS[objective])]
    for key in merged:
        if key not in known:
            raise InputError(f'{objective} has no {key}. Remove it, or set {key} = "none" here.')
    return PROBLEMS[objective](**merged)


def _scenario(table: Mapping[str, Any]) -> Scenario:
    return scenario(table["name"], **{key: table[key] for key in table if key != "name"})


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
