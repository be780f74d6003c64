"""The library's own problems, scenarios and methods, as the tables that say the same."""

from collections.abc import Mapping
from typing import Any

from risbc_torch.model.errors import InputError
from risbc_torch.problems.base import Problem
from risbc_torch.problems.registry import problem_class
from risbc_torch.scenarios.rician import Scenario
from risbc_torch.search.method import Method
from risbc_torch.studies.definition.misplaced_keys import method_classes
from risbc_torch.studies.definition.settings import changed_fields, located


def as_tables(study: Mapping[str, Any]) -> dict[str, Any]:
    """The study with a table in place of each such object."""
    tables = dict(study)
    for place in ("problem", "scenario"):
        _refuse_class(place, tables.get(place))
    if isinstance(problem := tables.get("problem"), Problem):
        # A problem that holds its own objective has that field in place of the name.
        tables["problem"] = {"objective": problem._name, **changed_fields(problem)}
        with located("problem"):
            _refuse_subclass(problem, problem_class(tables["problem"]["objective"]))
    if isinstance(tables.get("scenario"), Scenario):
        tables["scenario"] = {"name": tables["scenario"]}
    if isinstance(methods := tables.get("methods"), list | tuple):
        tables["methods"] = [method_table(f"methods[{i}]", m) for i, m in enumerate(methods, 1)]
    return tables


def method_table(place: str, entry: Any) -> Any:
    """The table of an options object, which may also stand as the `name` of a table."""
    table = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    method, options = table.get("name"), table.get("options", {})
    _refuse_class(place, method)
    if isinstance(table.get("problem"), Problem):
        raise InputError(
            f"{place}.problem: it holds only what differs from the study's problem. Write a dict "
            'such as {"phase_bits": 2}.'
        )
    if callable(method):
        raise InputError(
            f'{place}: pass your own method beside the study, as methods={{"mine": my_method}}.'
        )
    if not isinstance(method, Method) or not isinstance(options, Mapping):
        return entry
    with located(place):
        _refuse_subclass(method, method_classes().get(method._name))
    return table | {"name": method._name, "options": {**changed_fields(method), **options}}


def _refuse_class(place: str, value: Any) -> None:
    if isinstance(value, type) and issubclass(value, Problem | Scenario | Method):
        raise InputError(f"{place}: this is a class. Pass an object: {value.__name__}(...).")


def _refuse_subclass(value: object, registered: type | None) -> None:
    if type(value) is not registered:
        raise InputError(
            f"A folder could not tell {type(value).__name__} from the class that it extends. Use "
            "the library's class, a CustomProblem, or a function as your own method."
        )
