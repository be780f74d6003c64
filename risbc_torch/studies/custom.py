"""A user's own method: any callable from channels and problem to a design."""

import functools
import hashlib
import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from risbc_torch.model.channels import Channels
from risbc_torch.model.errors import InputError
from risbc_torch.problems.base import Problem
from risbc_torch.studies.settings import Settings, settings

OwnMethod = Callable[[Channels, Problem], Any]


def describe(function: OwnMethod) -> Settings:
    """What tells one callable from another: its name, its source text and its bound numbers."""
    values: dict[str, Any] = {"name": "callable"}
    if isinstance(function, functools.partial):
        bound = [*enumerate(function.args), *function.keywords.items()]
        plain = (int, float, str)
        values |= {f"options.{k}": v for k, v in bound if isinstance(v, plain)}
        function = function.func
    target: Any = function if inspect.isroutine(function) else type(function)
    values["function"] = target.__qualname__
    given = list(values)
    # Code typed at a prompt has no source to read.
    with suppress(OSError, TypeError):
        values["source"] = hashlib.sha256(inspect.getsource(target).encode()).hexdigest()[:16]
    return settings(values, given)


def score(
    function: OwnMethod, channels: Channels, problem: Problem, device: torch.device
) -> tuple[dict[str, Tensor], float]:
    """The fields that `evaluate` finds for the callable's design, and the callable's seconds."""
    from risbc_torch.solving.evaluate import evaluate

    channels = channels.to(device)
    links = (channels.bs_ris, channels.ris_user, channels.direct)
    # A copy, so that work in place changes neither the score nor what other methods see.
    copy = Channels(*(None if link is None else link.clone() for link in links))
    start = time.perf_counter()
    design = function(copy, problem)
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    seconds = time.perf_counter() - start
    if hasattr(design, "theta"):
        design = (design.theta, getattr(design, "precoders", None))
    if not isinstance(design, tuple):
        design = (design, None)
    if len(design) != 2 or design[0] is None:
        raise InputError("The callable must return theta, or the pair (theta, precoders).")
    scored = evaluate(channels, problem, *design)
    names = ("theta", "precoders", "sinr", "objective", "status")
    fields = {name: getattr(scored, name) for name in names}
    return fields | {"iterations": torch.zeros_like(scored.status)}, seconds
