"""Problems by name, and from the arguments that a command line, a study or a file gives."""

from collections.abc import Mapping
from dataclasses import MISSING, asdict, fields
from typing import Any

from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.problems.base import Problem
from risbc_torch.problems.capacity import Capacity
from risbc_torch.problems.energy_efficiency import EnergyEfficiency
from risbc_torch.problems.max_min_sinr import MaxMinSinr
from risbc_torch.problems.min_power import MinPower
from risbc_torch.problems.sum_rate import SumRate
from risbc_torch.problems.weighted_sinr import WeightedSinr
from risbc_torch.surfaces.registry import surface_values

PROBLEMS: dict[str, type[Problem]] = {
    kind._name: kind
    for kind in (WeightedSinr, SumRate, MinPower, MaxMinSinr, EnergyEfficiency, Capacity)
}


def make_problem(
    objective: object, arguments: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> Problem:
    """The problem of the `arguments` that are not None, over those `defaults` that apply to it."""
    if not isinstance(objective, str) or objective not in PROBLEMS:
        raise unknown_name("objective", objective, PROBLEMS)
    kind = PROBLEMS[objective]
    required = {field.name: field.default is MISSING for field in fields(kind)}
    given = {name: value for name, value in arguments.items() if value is not None}
    for name in given.keys() - required.keys():
        raise unknown_name(f"{objective} argument", name, required)
    # A source's power is a budget, and must not turn into an optional cap.
    usable = {name for name in required if kind._needs_power or name != "power"}
    # Several arguments set |θ|, and the user's replaces the source's.
    if given.get("unit_modulus") or given.keys() & {"amplitude", "surface"}:
        usable -= {"unit_modulus", "amplitude"}
    merged = {k: v for k, v in (defaults or {}).items() if k in usable and v is not None} | given
    if missing := [name for name in required if required[name] and name not in merged]:
        raise InputError(f"{objective} needs {' and '.join(missing)}. Add that to the problem.")
    return kind(**merged)


def problem_values(problem: Problem) -> dict[str, Any]:
    """The objective's name and all arguments, as plain values."""
    surface = problem.surface and surface_values(problem.surface)
    return {"objective": problem._name, **asdict(problem), "surface": surface}
