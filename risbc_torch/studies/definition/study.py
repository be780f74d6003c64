"""A study, resolved: every method at every sweep point, checked before any work starts."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import torch

from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.problems.arguments import is_continuous
from risbc_torch.problems.base import Problem
from risbc_torch.problems.registry import problem_values
from risbc_torch.search.method import Method
from risbc_torch.solving.engine import ENGINES, check_engine
from risbc_torch.solving.registry import checked_method, make_method, method_class
from risbc_torch.studies.definition import misplaced_keys as homes
from risbc_torch.studies.definition import user_method as custom
from risbc_torch.studies.definition.estimates import KNOWLEDGE_KEYS, Knowledge
from risbc_torch.studies.definition.points import Point, amplitude_parts, make_point, swept_keys
from risbc_torch.studies.definition.schema import (
    MethodTable,
    StudyFile,
    check_keys,
    check_tables,
    refuse_misplaced,
)
from risbc_torch.studies.definition.settings import (
    Settings,
    changed_fields,
    located,
    prefixed,
    settings,
)
from risbc_torch.studies.definition.sources import Source, open_source
from risbc_torch.studies.definition.sweep import (
    PROBLEM_ARGUMENTS,
    PROBLEM_KEYS,
    UNSET,
    Axis,
    grid,
    listed_values,
    make_axis,
    problem_arguments,
    python_value,
)

MAX_LABEL = 80
# A million draws for ten methods at a thousand points are a tenth of this. It takes terabytes to
# store, and months at ten thousand designs per second.
MAX_DESIGNS = 10**11
EXTRAS = ("certify", "designs", "history")

OwnMethods = Mapping[str, custom.OwnMethod]


@dataclass(frozen=True, eq=False)
class Cell:
    """One method at one sweep point: all that a worker needs. `extras` are some of `EXTRAS`."""

    label: str
    point: int
    source: Source
    problem: Problem
    knowledge: Knowledge
    method: Method | custom.OwnMethod
    extras: frozenset[str]
    engine: str = "auto"

    @property
    def has_surface(self) -> bool:
        """False for a baseline that uses the direct link alone."""
        return not isinstance(self.method, Method) or self.method._has_surface


@dataclass(frozen=True, eq=False)
class Entry:
    """One labelled method, with a cell for each sweep point. `auto` if the study left it open."""

    label: str
    settings: Settings
    cells: list[Cell]
    auto: bool = False


@dataclass(frozen=True, eq=False)
class Study:
    """What to compute. Two studies with the same `settings` may share a store.

    Attributes:
        written: by dotted key, each axis's values and each argument of a problem as the study
            wrote them, units included.
    """

    description: str
    realizations: int
    settings: Settings
    written: dict[str, Any]
    axes: list[Axis]
    entries: list[Entry]


def resolve(tables: Mapping[str, Any], folder: Path, own: OwnMethods | None = None) -> Study:
    """The study that the tables describe. Paths in them are relative to `folder`."""
    file = check_tables(tables)
    if not file.methods and not own:
        raise InputError('methods: the study has none. Add [[methods]] with name = "auto".')
    if file.engine not in ENGINES:
        raise InputError(f"engine: {unknown_name('engine', file.engine, ENGINES)}")
    base = open_source(file, folder)
    sweep = listed_values(file.sweep)
    count = base.realizations(file.realizations)
    _check_size(count, len(file.methods) + len(own or ()), math.prod(map(len, sweep.values())))
    axes = []
    for name, listed in sweep.items():
        with located(f"sweep.{name}"):
            axes.append(make_axis(name, listed))
    check_keys("problem", file.problem, PROBLEM_KEYS)
    points = [make_point(file, base, swept) for swept in grid(sweep)]
    shared = [point.shared() for point in points]
    entries = [_entry(file, table, i + 1, points) for i, table in enumerate(file.methods)]
    _check_swept_options(sweep, base, entries)
    engines = {cell.engine for entry in entries for cell in entry.cells}
    if file.engine == "compiled" and engines == {"torch"}:
        raise InputError("engine: no method of this study has a compiled form. Use auto or torch.")
    entries += [_own_entry(file, *item, points, shared) for item in (own or {}).items()]
    _check_labels([entry.label for entry in entries])
    problem, knowledge = shared[0]
    if "phase_bits" in sweep:
        # Infinite bits set unit_modulus, which must not depend on the order of the sweep.
        problem = points[0].problem({"phase_bits": UNSET})
    recorded = _settings(base, problem, knowledge, axes)
    return Study(file.description, count, recorded, _written(file, sweep), axes, entries)


def _written(file: StudyFile, sweep: Mapping[str, Any]) -> dict[str, Any]:
    tables = {"scenario": file.scenario or {}, "problem": file.problem, "sweep": sweep}
    tables |= {f"methods[{i + 1}].problem": table.problem for i, table in enumerate(file.methods)}
    return {key: v for place, table in tables.items() for key, v in prefixed(place, table).items()}


def _check_size(realizations: int, methods: int, points: int) -> None:
    if (designs := realizations * methods * points) > MAX_DESIGNS:
        raise InputError(
            f"The study has {designs:,} designs (realizations: {realizations:,}, methods: "
            f"{methods}, sweep points: {points:,}), more than the limit of {MAX_DESIGNS:,}. Lower "
            "the realizations or sweep fewer points; you can add to both later."
        )


def _settings(base: Source, problem: Problem, knowledge: Knowledge, axes: list[Axis]) -> Settings:
    names = [axis["name"] for axis in axes]
    described, arguments = base.describe(), problem_values(problem)
    if parts := amplitude_parts(names).values():
        arguments["amplitude"] |= dict.fromkeys(parts, "swept")
    values = {
        # The sweep comes first, so that a changed one is reported as such.
        "sweep": names,
        **prefixed("sweep", {axis["name"]: axis["values"] for axis in axes}),
        **described["values"],
        **prefixed("problem", arguments),
        **{key: getattr(knowledge, key) for key in KNOWLEDGE_KEYS},
    }
    given = [
        *described["given"],
        *prefixed("problem", changed_fields(problem)),
        *changed_fields(knowledge),
    ]
    swept = swept_keys(names)
    return settings({key: value for key, value in values.items() if key not in swept}, given)


def _entry(file: StudyFile, table: MethodTable, number: int, points: list[Point]) -> Entry:
    place = f"methods[{number}]"
    check_keys(f"{place}.problem", table.problem, PROBLEM_KEYS)
    label = table.name if table.label is None else table.label
    asked = dict(table) | ({"designs": file.designs} if table.designs is None else {})
    extras = frozenset(name for name in EXTRAS if asked[name])
    known = {key: asked[key] for key in KNOWLEDGE_KEYS if asked[key] is not None}
    requests = sorted(extras - {"designs"}) + ["cascaded channels"] * points[0].source.cascaded
    cells = []
    for index, point in enumerate(points):
        with located(f"{place}.problem{point.name}"):
            problem = point.problem(table.problem)
        method, swept = _method(table, place, point, problem)
        with located(f"{place}{point.name}"):
            checked_method(method, problem, point.source.sizes, requests)
            engine = _engine(file, table, method, problem)
            knowledge = point.knowledge(known)
            if table.certify and knowledge.estimated:
                raise InputError(
                    "certify would bound the optimum for the estimate, which says nothing of the "
                    "true channels. Leave it out, or give this method csi_error = 0."
                )
        cells.append(Cell(label, index, point.source, problem, knowledge, method, extras, engine))
    own = {
        **prefixed("problem", _own_arguments(table, point, problem)),
        **prefixed("options", dict.fromkeys(swept, "swept")),
        **{key: getattr(knowledge, key) for key in known},
    }
    values = {"name": method._name, **prefixed("options", asdict(method)), **own}
    given = [*own, *prefixed("options", changed_fields(method))]
    return Entry(label, settings(values, given), cells, table.name.lower() == "auto")


def _own_arguments(table: MethodTable, point: Point, problem: Problem) -> dict[str, Any]:
    """What the study's settings do not say of a method's problem."""
    values, shared = problem_values(problem), problem_values(point.problem({}))
    # Another objective may take a default of the source that the study's own has no use for.
    taken = [
        k for k in point.source.defaults if shared.get(k) is None and values.get(k) is not None
    ]
    keys = [*problem_arguments(table.problem), *taken]
    if is_continuous(table.problem.get("phase_bits")):
        keys.append("unit_modulus")
    return {key: UNSET if values.get(key) is None else values[key] for key in keys}


def _method(
    table: MethodTable, place: str, point: Point, problem: Problem
) -> tuple[Method, list[str]]:
    """The method at a sweep point, and those of its options that the sweep sets."""
    with located(f"{place}.name"):
        types = {field.name: field.type for field in fields(method_class(table.name, problem))}
    for key in table.options:
        if key not in types:
            refuse_misplaced(f"{place}.options.{key}", key, unless=[homes.OPTIONS])
    swept = {k: v for k, v in point.options.items() if k in types and k not in table.options}
    options = {
        key: python_value(value) if "None" in str(types.get(key)) else value
        for key, value in (swept | table.options).items()
    }
    with located(f"{place}.options{point.name if swept else ''}"):
        return make_method(table.name, problem, options), list(swept)


def _engine(file: StudyFile, table: MethodTable, method: Method, problem: Problem) -> str:
    """A study's "compiled" is for the methods that have a kernel. A method's own must be met."""
    request = (method, problem, torch.device("cpu"), table.history)
    engine = table.engine or file.engine
    if table.engine is None and engine == "compiled" and not check_engine("auto", *request):
        return "torch"
    check_engine(engine, *request)
    return engine


def _own_entry(
    file: StudyFile,
    label: str,
    function: Any,
    points: list[Point],
    shared: list[tuple[Problem, Knowledge]],
) -> Entry:
    if not callable(function):
        raise InputError(
            f"methods[{label!r}] must be a callable (channels, problem) -> design, not "
            f"{function!r}. List built-in methods in the study itself."
        )
    extras = frozenset(["designs"] if file.designs else [])
    cells = [
        Cell(label, index, point.source, *shared[index], function, extras)
        for index, point in enumerate(points)
    ]
    return Entry(label, custom.describe(function), cells)


def _check_swept_options(sweep: Mapping[str, Any], base: Source, entries: list[Entry]) -> None:
    keys = [key for entry in entries for key in entry.settings["values"]]
    options = [key.removeprefix("options.") for key in keys if key.startswith("options.")]
    groups = (PROBLEM_ARGUMENTS, amplitude_parts(sweep), KNOWLEDGE_KEYS, base.parameters, options)
    known = list(dict.fromkeys(name for group in groups for name in group))
    for key in sweep:
        if key not in known:
            sweepable = [homes.SCENARIO, homes.SWEEP, homes.OPTIONS]
            refuse_misplaced(f"sweep.{key}", key, unless=sweepable)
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
