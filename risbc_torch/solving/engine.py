"""The choice between a method's torch form and its compiled kernel."""

import os
import re
import threading
import warnings
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from risbc_torch.methods.orthogonal.run import SINGLE_TOLERANCE
from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.numerics.precision import double_is_forced
from risbc_torch.problems.base import Problem
from risbc_torch.search.method import PAPER_OBJECTIVES, Method

if TYPE_CHECKING:
    from risbc_torch.kernels.runner import Kernel

ENGINES = ("auto", "torch", "compiled")
# The oldest and the newest release. The kernels use parts of Numba that are not public.
TESTED_NUMBA = ((0, 60), (0, 68))


class _Coverage(NamedTuple):
    """For each objective of a kernel, which of the problem's `_conditions` it honours."""

    conditions: dict[str, tuple[str, ...]]
    least_tolerance: float = 0.0


_PHASES = ("unit_modulus", "phase_bits")
# By the name of the method, which is also that of the kernel's folder.
_KERNELS = {
    "orthogonal": _Coverage(
        dict.fromkeys(PAPER_OBJECTIVES, ("min_sinr", "unit_modulus", "free_power")),
        SINGLE_TOLERANCE,
    ),
    "joint": _Coverage(
        dict.fromkeys(("sum-rate", "max-min-sinr", "energy-efficiency", "capacity"), _PHASES)
        | {"min-power": ("min_sinr", *_PHASES)}
    ),
}


def check_engine(
    engine: str, method: Method, problem: Problem, device: torch.device, history: bool = False
) -> bool:
    """Whether the request is one for a kernel. Refuses "compiled" where no kernel covers it."""
    if not isinstance(engine, str) or engine not in ENGINES:
        raise unknown_name("engine", str(engine), ENGINES)
    gaps = _gaps(method, problem, device, history)
    if gaps and engine == "compiled":
        raise InputError(
            f"The compiled engine does not cover {' or '.join(gaps)}. Use the engine auto or torch."
        )
    return engine != "torch" and not gaps


def choose_kernel(
    engine: str, method: Method, problem: Problem, device: torch.device, history: bool = False
) -> "Kernel | None":
    """The kernel that will run, compiled now if need be; None for the torch form."""
    if not check_engine(engine, method, problem, device, history):
        return None
    with _loading:
        kernel = _load(method._name)
    if not isinstance(kernel, str):
        return kernel
    if engine == "compiled":
        raise InputError(f"{kernel} Until then, use the engine torch.")
    _warn_once(f"{kernel} Until then, the slower torch engine is used.")
    return None


def _gaps(method: Any, problem: Problem, device: torch.device, history: bool) -> list[str]:
    """The parts of a request that no kernel covers, by name."""
    name, coverage = method._name, _KERNELS.get(method._name)
    if coverage is None:
        return [f"the method {name}"]
    if problem._name not in coverage.conditions:
        return [f"{name} on {type(problem).__name__}"]
    honoured = coverage.conditions[problem._name]
    gaps = {
        f"the device {device}": device.type != "cpu",
        **{f"{name} with {need}": need not in honoured for need in problem._conditions()},
        f"a tolerance below {coverage.least_tolerance:g}": (
            method.tolerance < coverage.least_tolerance
        ),
        "history": history,
        "iterations in double precision": double_is_forced(),
    }
    return [gap for gap, found in gaps.items() if found]


@cache
def _load(name: str) -> "Kernel | str":
    """The method's kernel, or why there is none and what to do about it."""
    oldest, newest = TESTED_NUMBA
    tested = "{}.{} to {}.{}".format(*oldest, *newest)
    try:
        import numba
    except Exception as error:  # A Numba that does not fit its surroundings fails in many ways.
        return (
            f"Numba could not be loaded, so there is no compiled engine ({_summary(error)}). "
            f"Install one that works here; the releases {tested} are tested."
        )
    try:
        from risbc_torch.kernels.runner import Kernel

        module = import_module(f"risbc_torch.kernels.methods.{name}.method")
        return Kernel(name, module.design_all, module.build)
    except Exception as error:
        release = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
        cure = (
            "That is a bug in risbc_torch, as this Numba is tested: please report it."
            if oldest <= release <= newest
            else f"Install one of the tested releases of Numba, {tested}."
        )
        return (
            f"The kernel of {name} could not be built with Numba {numba.__version__} "
            f"({_summary(error)}). {cure}"
        )


def _summary(error: Exception) -> str:
    """The error in one line. Numba's own begin with lines that name only the compiler's stage."""
    lines = (line for line in str(error).splitlines() if not line.startswith("Failed in"))
    return f"{type(error).__name__}: {next(filter(None, lines), '')}"


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)


# A fork waits for a compilation in another thread, which would leave the child's Numba locked.
_loading = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release
    )
