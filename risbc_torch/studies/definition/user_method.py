"""A user's own method: any callable from channels and problem to a design."""

import functools
import hashlib
import inspect
import time
import tokenize
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from risbc_torch.model.channels import Channels
from risbc_torch.model.errors import InputError
from risbc_torch.problems.base import Problem
from risbc_torch.problems.objective import TOLERANCE
from risbc_torch.solving.evaluate import Evaluation, evaluate
from risbc_torch.studies.definition.fingerprint import CODE_KEY, fingerprint
from risbc_torch.studies.definition.settings import Settings, difference, settings

OwnMethod = Callable[[Channels, Problem], Any]

# The attribute with which a user takes over the telling of one version from another.
VERSION = "risbc_version"

_ANGLES = "θ is real: if these are angles, return torch.exp(1j * angles)."
_LIKELY_CAUSES = {
    "modulus": "A passive element cannot amplify: return θ / |θ|.",
    "unit_modulus": "The problem asks for |θ| = 1: return θ / |θ|.",
    "phase_grid": "Round the phases to multiples of 2π / 2**problem.phase_bits.",
    "amplitude": "|θ| must follow its phase, as problem.amplitude says.",
    "power": "Precoders are in √W: scale them to the problem's budget, or return θ alone.",
    "min_sinr": "The demands may be out of reach on those channels.",
}


def describe(function: OwnMethod) -> Settings:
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


def method_difference(stored: Settings, wanted: Settings) -> str | None:
    """How two methods differ, in words; None if they do not."""
    # The source text, comments and all, counts only where the bytecode cannot be compared.
    found = difference(stored, wanted, ["source"] if CODE_KEY in stored["values"] else [])
    key = (found or "").partition(" is ")[0]
    if key in ("source", "uses") or key.startswith("code."):
        return "its code, or that of a function that it calls, has changed"
    if key.startswith("uses."):
        return (
            f"the value of its {key.removeprefix('uses.')!r} has changed (if that does not affect "
            f"the designs, set the callable's attribute {VERSION}, and only that is compared)"
        )
    return found


def is_fully_known(stored: Settings) -> bool:
    """False for a callable that another release, or another Python, has recorded."""
    values = stored["values"]
    return values["name"] != "callable" or CODE_KEY in values or VERSION in values


def score(
    function: OwnMethod, channels: Channels, problem: Problem
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The fields that `evaluate` finds for the callable's design, and a record of the call."""
    # A copy, so that work in place changes neither the score nor what other methods see.
    copy = channels._apply(Tensor.clone)
    start = time.perf_counter()
    design = function(copy, problem)
    if channels.device.type == "cuda":
        torch.cuda.synchronize(channels.device)
    seconds = time.perf_counter() - start
    if hasattr(design, "theta"):
        design = (design.theta, getattr(design, "precoders", None))
    if not isinstance(design, tuple):
        design = (design, None)
    if len(design) != 2 or design[0] is None:
        raise InputError("The callable must return theta, or the pair (theta, precoders).")
    with torch.no_grad():
        scored = evaluate(channels, problem, *design)
    names = ("theta", "precoders", "sinr", "objective", "status")
    fields = {name: getattr(scored, name) for name in names}
    record = {"seconds": seconds, "violations": _violations(scored)}
    return fields | {"iterations": torch.zeros_like(scored.status)}, record


def _violations(scored: Evaluation) -> dict[str, str]:
    """For each violated constraint, how often and by how much, and the likely cause."""
    found = {}
    for name, sizes in scored.violations.items():
        violated = sizes > TOLERANCE
        if not violated.any():
            continue
        of_surface = name not in ("power", "min_sinr")
        angles = of_surface and not scored.theta[violated].imag.any() and name != "phase_grid"
        cause = _ANGLES if angles else _LIKELY_CAUSES.get(name, "See the result of evaluate.")
        found[name] = (
            f"{int(violated.sum())} of {len(sizes)} designs of a chunk, by up to "
            f"{float(sizes[violated].max()):.3g}. {cause}"
        )
        # The surface's later constraints fail for the same cause.
        if angles:
            break
    return found
