"""What one point of a sweep sets: the source, the problem, the knowledge and method options."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, is_dataclass
from typing import Any

from risbc_torch.model.errors import InputError
from risbc_torch.problems.base import Problem, check_problem
from risbc_torch.problems.registry import make_problem
from risbc_torch.studies.definition.estimates import KNOWLEDGE_KEYS, Knowledge, make_knowledge
from risbc_torch.studies.definition.schema import StudyFile
from risbc_torch.studies.definition.settings import located
from risbc_torch.studies.definition.sources import Source
from risbc_torch.studies.definition.sweep import PROBLEM_ARGUMENTS, problem_arguments

# Conditions that a scenario may set by default, and that "none" lifts.
_CONDITIONS = ("min_sinr", "unit_modulus", "amplitude")
# Sweeping the first also sets the second.
_IMPLIED = {"weight": "problem.weights", "user_positions": "scenario.users"}


@dataclass(frozen=True)
class Point:
    """The swept values of one point, sorted by what they change. `name` is for messages."""

    file: StudyFile
    name: str
    source: Source
    arguments: dict[str, Any]
    known: dict[str, Any]
    options: dict[str, Any]

    def problem(self, overrides: Mapping[str, Any]) -> Problem:
        """The problem here, with a method's own arguments."""
        arguments = problem_arguments(self.file.problem, self.arguments, overrides)
        lifted = [key for key in _CONDITIONS if key in arguments]
        defaults = {key: value for key, value in self.source.defaults.items() if key not in lifted}
        objective = arguments.pop("objective", None) or defaults.get("objective")
        if objective is None:
            raise InputError("The channels do not say the objective. Add objective to [problem].")
        problem = make_problem(objective, arguments, defaults)
        check_problem(problem, self.source.sizes.users)
        return problem

    def knowledge(self, overrides: Mapping[str, Any]) -> Knowledge:
        """What a method knows here, with its own keys."""
        stated = {key: getattr(self.file, key) for key in KNOWLEDGE_KEYS}
        return make_knowledge(self.source, **{**stated, **self.known, **overrides})

    def shared(self) -> tuple[Problem, Knowledge]:
        """The problem and the knowledge of a method that changes neither."""
        with located(f"problem{self.name}"):
            problem = self.problem({})
        with located(f"channel knowledge{self.name}"):
            return problem, self.knowledge({})


def make_point(file: StudyFile, base: Source, values: Mapping[str, Any]) -> Point:
    """The point with these swept values. Those that belong nowhere else are method options."""
    name = ", ".join(f"sweep.{key} = {value!r}" for key, value in values.items())
    options, part_names = dict(values), amplitude_parts(values)
    arguments, parts, known, changes = (
        {key: options.pop(key) for key in values if key in keys}
        for keys in (PROBLEM_ARGUMENTS, part_names, KNOWLEDGE_KEYS, base.parameters)
    )
    with located(name):
        source = base.changed(changes)
    if parts:
        amplitude = {**source.defaults, **file.problem, **arguments}.get("amplitude")
        amplitude = vars(amplitude) if is_dataclass(amplitude) else amplitude
        rest = amplitude if isinstance(amplitude, dict) else {}
        arguments["amplitude"] = rest | {part_names[key]: parts[key] for key in parts}
    return Point(file, f" at {name}" if name else "", source, arguments, known, options)


def amplitude_parts(names: Iterable[str]) -> dict[str, str]:
    """The argument of the amplitude that each name such as `amplitude_minimum` stands for."""
    return {name: name.partition("_")[2] for name in names if name.startswith("amplitude_")}


def swept_keys(names: list[str]) -> set[str]:
    """The keys of a study's settings that the values of these axes replace."""
    keys = {f"{table}.{name}" for table in ("scenario", "problem") for name in names}
    keys |= {name for name in names if name in KNOWLEDGE_KEYS}
    return keys | {_IMPLIED[name] for name in names if name in _IMPLIED}
