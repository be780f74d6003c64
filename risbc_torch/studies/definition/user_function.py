"""A user's function in a study: the swept keys that it takes, and how a folder knows it."""

import copy
import functools
import hashlib
import inspect
import tokenize
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from risbc_torch.studies.definition.fingerprint import CODE_KEY, IMPORTS_KEY, fingerprint
from risbc_torch.studies.definition.settings import Settings, difference, prefixed, settings

# The attribute with which a user takes over the telling of one version from another.
VERSION = "risbc_version"

# By the first part of their keys, the functions that belong to a study and not to one method.
_ROLES = {
    "channels": "the channel model",
    "objective": "the objective",
    "constraints": "the constraints' function",
}


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A callable with the values that one sweep point gives to its parameters."""

    function: Callable[..., Any]
    keywords: Mapping[str, Any]

    def __call__(self, *arguments: Any) -> Any:
        # A copy, or a list that the function changes would change the sweep.
        return self.function(*arguments, **copy.deepcopy(self.keywords))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[int, str]:
        """Callables need not be hashable or comparable, and swept values are plain."""
        return id(self.function), repr(self.keywords)


class Keywords(NamedTuple):
    """A function's keyword parameters, those with no default, and whether it has `**others`."""

    names: list[str]
    required: list[str]
    takes_any: bool


def signature(function: Callable[..., Any]) -> inspect.Signature | None:
    """That of a torch module is its `forward`'s. None if Python cannot tell."""
    with suppress(TypeError, ValueError):
        called = function.forward if isinstance(function, torch.nn.Module) else function
        return inspect.signature(called)
    return None


def keywords_of(function: Callable[..., Any], leading: int) -> Keywords:
    """The keywords that may follow the `leading` positional arguments that a study passes."""
    declared = signature(function)
    parameters = list(declared.parameters.values()) if declared else []
    names = [
        parameter.name
        for place, parameter in enumerate(parameters)
        if parameter.kind == parameter.KEYWORD_ONLY
        or (parameter.kind == parameter.POSITIONAL_OR_KEYWORD and place >= leading)
    ]
    required = [p.name for p in parameters if p.name in names and p.default is p.empty]
    return Keywords(names, required, any(each.kind == each.VAR_KEYWORD for each in parameters))


def describe(function: Callable[..., Any]) -> Settings:
    """What tells one callable from another: its name, its bound numbers and its fingerprint."""
    values: dict[str, Any] = {"name": "callable"}
    if (version := getattr(function, VERSION, None)) is not None:
        return settings(values | {VERSION: str(version)}, [VERSION])
    target: Any = function
    if isinstance(function, functools.partial):
        bound = [*enumerate(function.args), *function.keywords.items()]
        plain = (int, float, str)
        values |= {f"options.{k}": v for k, v in bound if isinstance(v, plain)}
        target = function.func
    target = target if inspect.isroutine(target) else type(target)
    values["function"] = target.__qualname__
    given = list(values)
    # Code typed at a prompt has no source to read, and a file may have been edited since.
    with suppress(OSError, TypeError, SyntaxError, tokenize.TokenError):
        values["source"] = hashlib.sha256(inspect.getsource(target).encode()).hexdigest()[:16]
    return settings(values | fingerprint(function), given)


def describe_roles(functions: Mapping[str, Callable[..., Any]]) -> Settings:
    """The same for a study's functions by their roles, as a part of its settings."""
    values: dict[str, Any] = {}
    given = []
    for role, function in functions.items():
        described = describe(function)
        values |= prefixed(role, described["values"])
        given += [f"{role}.{key}" for key in described["given"]]
    return settings(values, given)


def functions_in(study: Settings) -> Settings:
    """That part of a study's settings."""
    values = study["values"]
    roles = [role for role in _ROLES if values.get(f"{role}.name") == "callable"]
    return settings(
        {k: v for k, v in values.items() if k.partition(".")[0] in roles}, study["given"]
    )


def explained_difference(
    stored: Settings, wanted: Settings, ignored: Container[str] = ()
) -> str | None:
    """The `difference` of settings that may hold fingerprints, in a user's words."""
    values = stored["values"]
    # The source text, comments and all, counts only where the bytecode cannot be compared.
    sources = [key.removesuffix(CODE_KEY) + "source" for key in values if key.endswith(CODE_KEY)]
    skipped = {key for key in {**values, **wanted["values"]} if key in ignored or key in sources}
    text = difference(stored, wanted, skipped)
    key, whose = (text or "").partition(" is ")[0], ""
    if (role := key.partition(".")[0]) in _ROLES:
        key, whose = key.removeprefix(f"{role}."), f"{_ROLES[role]} is another, as "
    if key in ("source", "uses") or key.startswith("code."):
        return f"{whose}its code, or that of a function that it calls, has changed"
    if key.startswith("uses."):
        return (
            f"{whose}the value of its {key.removeprefix('uses.')!r} has changed (if that does not "
            f"affect the designs, set the callable's attribute {VERSION}, and only that is "
            "compared)"
        )
    return text


def has_changed_itself(before: Settings, after: Settings) -> bool:
    """Whether a run has changed what functions hold, while no file that they import was edited."""
    keys = [IMPORTS_KEY, *(f"{role}.{IMPORTS_KEY}" for role in _ROLES)]
    edited = any(before["values"].get(key) != after["values"].get(key) for key in keys)
    return not edited and explained_difference(before, after) is not None


def is_fully_known(stored: Settings) -> bool:
    """False for a callable that another release, or another Python, has recorded."""
    values = stored["values"]
    return values["name"] != "callable" or CODE_KEY in values or VERSION in values
