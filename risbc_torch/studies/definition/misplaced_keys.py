"""The tables in which a key may stand, for messages on one that stands in another."""

from collections.abc import Collection
from dataclasses import fields

from risbc_torch.problems.sum_rate import SumRate
from risbc_torch.scenarios.rician import PROBLEM_FIELDS, Scenario
from risbc_torch.scenarios.written import LENGTHS
from risbc_torch.search.method import Method
from risbc_torch.solving import registry
from risbc_torch.studies.definition.stored_channels import file_keys
from risbc_torch.studies.definition.sweep import problem_keys

TOP = "above the first table"
PROBLEM = "to [problem]"
SCENARIO = "to [scenario]"
CHANNELS = "to [channels]"
SWEEP = "to [sweep]"
OPTIONS = "into options = { ... } of a method that has it"
METHOD = "directly under [[methods]]"


def method_classes() -> dict[str, type[Method]]:
    """Every method by name. This imports them all."""
    # The problem only settles `auto`.
    names = (name for name in registry.METHOD_NAMES if name != "auto")
    return {name: registry.method_class(name, SumRate(1, 1)) for name in names}


def table_keys() -> dict[str, Collection[str]]:
    """The keys of the tables whose shape the schema leaves open."""
    settings = {field.name for field in fields(Scenario)} - set(PROBLEM_FIELDS)
    return {
        PROBLEM: problem_keys(),
        SCENARIO: {"name", *settings},
        CHANNELS: file_keys(),
        SWEEP: set(LENGTHS) - settings,
        OPTIONS: {field.name for method in method_classes().values() for field in fields(method)},
    }


def cure(key: str, homes: list[str], in_method: bool) -> str:
    """Where to move a key that has these homes."""
    if in_method and PROBLEM in homes:
        homes = [f"into this method's problem = {{ {key} = ... }}", *homes]
    return f"This key belongs elsewhere. Move it {', or '.join(homes)}."
