"""A study, resolved: every method at every sweep point, checked before any work starts."""

import itertools
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.problems.base import Problem, check_problem
from risbc_torch.search.method import Method
from risbc_torch.solving.registry import checked_method, make_method, method_class
from risbc_torch.studies import custom
from risbc_torch.studies.schema import MethodTable, StudyFile, check_keys, check_tables
from risbc_torch.studies.settings import Settings, located, prefixed, settings
from risbc_torch.studies.sources import Source, make_problem, open_source
from risbc_torch.studies.sweep import (
    PROBLEM_ARGUMENTS,
    Axis,
    check_size,
    make_axis,
    problem_arguments,
    python_value,
)

MAX_LABEL = 80
EXTRAS = ("certify", "designs", "history")

_PROBLEM_KEYS = ["objective", *PROBLEM_ARGUMENTS]

OwnMethods = Mapping[str, custom.OwnMethod]


@dataclass(frozen=True, eq=False)
class Cell:
    """One method at one sweep point: all that a worker needs. `extras` are some of `EXTRAS`."""

    label: str
    point: int
    source: Source
    problem: Problem
    method: Method | custom.OwnMethod
    extras: frozenset[str]


@dataclass(frozen=True, eq=False)
class Entry:
    """One labelled method, with a cell for each sweep point."""

    label: str
    settings: Settings
    cells: list[Cell]


@dataclass(frozen=True, eq=False)
class Study:
    """What to compute. Two studies with the same `settings` may share a store."""

    description: str
    realizations: int
    settings: Settings
    axes: list[Axis]
    entries: list[Entry]


@dataclass(frozen=True)
class _Point:
    """The swept values of one point, sorted by what they change."""

    name: str
    source: Source
    problem: dict[str, Any]
    options: dict[str, Any]


def resolve(tables: Mapping[str, Any], folder: Path, own: OwnMethods | None = None) -> Study:
    """The study that the tables describe. Paths in them are relative to `folder`."""
    file = check_tables(tables)
    if not file.methods and not own:
        raise InputError('methods: the study has none. Add [[methods]] with name = "auto".')
    base = open_source(file, folder)
    axes = []
    for name, listed in file.sweep.items():
        with located(f"sweep.{name}"):
            axes.append(make_axis(name, listed))
    check_size(axes)
    check_keys("problem", file.problem, _PROBLEM_KEYS)
    points = [_point(file, base, values) for values in itertools.product(*file.sweep.values())]
    problems = [_shared_problem(file, point) for point in points]
    entries = [_entry(file, table, i + 1, points) for i, table in enumerate(file.methods)]
    _check_swept_options(file, base, entries)
    entries += [_own_entry(file, *item, points, problems) for item in (own or {}).items()]
    _check_labels([entry.label for entry in entries])
    described = points[0].source.describe()
    values = {
        **described["values"],
        **prefixed("problem", _problem_values(problems[0])),
        "sweep": list(file.sweep),
        **prefixed("sweep", {axis["name"]: axis["values"] for axis in axes}),
    }
    given = [*described["given"], *prefixed("problem", problem_arguments(file.problem))]
    # The sweep comes first, so that a changed one is reported as such.
    ordered = dict(sorted(values.items(), key=lambda item: not item[0].startswith("sweep")))
    count = base.realizations(file.realizations)
    return Study(file.description, count, settings(ordered, given), axes, entries)


def _point(file: StudyFile, base: Source, values: tuple[Any, ...]) -> _Point:
    swept = dict(zip(file.sweep, values, strict=True))
    name = ", ".join(f"sweep.{key} = {value!r}" for key, value in swept.items())
    problem = {key: swept.pop(key) for key in list(swept) if key in PROBLEM_ARGUMENTS}
    changes = {key: swept.pop(key) for key in list(swept) if key in base.parameters}
    with located(name):
        source = base.changed(changes)
    return _Point(f" at {name}" if name else "", source, problem, swept)


def _problem(file: StudyFile, point: _Point, overrides: Mapping[str, Any]) -> Problem:
    problem = make_problem(point.source, problem_arguments(file.problem, point.problem, overrides))
    check_problem(problem, point.source.sizes.users)
    return problem


def _shared_problem(file: StudyFile, point: _Point) -> Problem:
    with located(f"problem{point.name}"):
        return _problem(file, point, {})


def _problem_values(problem: Problem) -> dict[str, Any]:
    return {"objective": problem._name, **asdict(problem)}


def _entry(file: StudyFile, table: MethodTable, number: int, points: list[_Point]) -> Entry:
    place = f"methods[{number}]"
    check_keys(f"{place}.problem", table.problem, _PROBLEM_KEYS)
    label = table.name if table.label is None else table.label
    asked = table.model_dump() | ({"designs": file.designs} if table.designs is None else {})
    extras = frozenset(name for name in EXTRAS if asked[name])
    cells = []
    for index, point in enumerate(points):
        with located(f"{place}.problem{point.name}"):
            problem = _problem(file, point, table.problem)
        with located(f"{place}.name"):
            types = {field.name: field.type for field in fields(method_class(table.name, problem))}
        swept = {key: value for key, value in point.options.items() if key in types}
        options = {
            key: python_value(value) if "None" in str(types.get(key)) else value
            for key, value in (swept | table.options).items()
        }
        with located(f"{place}.options{point.name if swept else ''}"):
            method = make_method(table.name, problem, options)
        with located(f"{place}{point.name}"):
            checked_method(method, problem, point.source.sizes, sorted(extras - {"designs"}))
        cells.append(Cell(label, index, point.source, problem, method, extras))
    first = _problem_values(cells[0].problem)
    overridden = {key: first.get(key) for key in problem_arguments(table.problem)}
    values = {
        "name": method._name,
        **prefixed(
            "options", asdict(method) | dict.fromkeys(swept.keys() - table.options, "swept")
        ),
        **prefixed("problem", {key: "none" if v is None else v for key, v in overridden.items()}),
    }
    given = [*prefixed("options", options), *prefixed("problem", overridden)]
    return Entry(label, settings(values, given), cells)


def _own_entry(
    file: StudyFile, label: str, function: Any, points: list[_Point], problems: list[Problem]
) -> Entry:
    if not callable(function):
        raise InputError(
            f"methods[{label!r}] must be a callable (channels, problem) -> design, not "
            f"{function!r}. List built-in methods in the study itself."
        )
    extras = frozenset(["designs"] if file.designs else [])
    cells = [
        Cell(label, index, point.source, problem, function, extras)
        for index, (point, problem) in enumerate(zip(points, problems, strict=True))
    ]
    return Entry(label, custom.describe(function), cells)


def _check_swept_options(file: StudyFile, base: Source, entries: list[Entry]) -> None:
    keys = [key for entry in entries for key in entry.settings["values"]]
    options = [key.removeprefix("options.") for key in keys if key.startswith("options.")]
    known = list(dict.fromkeys([*PROBLEM_ARGUMENTS, *base.parameters, *options]))
    for key in file.sweep:
        if key not in known:
            raise InputError(f"sweep.{key}: {unknown_name('parameter', key, known)}")


def _check_labels(labels: list[str]) -> None:
    for index, label in enumerate(labels):
        if not (isinstance(label, str) and label.isprintable() and 0 < len(label) <= MAX_LABEL):
            raise InputError(
                f"methods[{index + 1}].label: {label!r} must be one line of 1 to {MAX_LABEL} "
                "printable characters."
            )
        if label in labels[:index]:
            raise InputError(
                f"methods[{index + 1}].label: two methods are called {label!r}. Give each its own "
                "label."
            )
