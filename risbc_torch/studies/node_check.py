"""A quick check of a device: every method against the CPU in double precision, and throughput."""

import platform
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from risbc_torch import __version__
from risbc_torch.numerics.precision import double_precision, working_dtype
from risbc_torch.scenarios.named import scenario
from risbc_torch.solving.evaluate import evaluate
from risbc_torch.solving.registry import make_method
from risbc_torch.solving.solve import solve

REALIZATIONS = 32
TOLERANCE = 1e-3
# Rounding may send a realization to another local optimum, so a few are allowed to differ.
_LEAST_AGREEING = 29
_TIMED_REALIZATIONS = 1000

# The larger order takes CUDA's eigendecomposition down another path than the small one.
_SCENARIOS = {
    "weighted-sinr": scenario("paper-sinr", elements=48, antennas=20),
    "sum-rate": scenario("paper-sum-rate"),
}
_CASES = (
    ("admm", "weighted-sinr"),
    ("admm", "sum-rate"),
    ("orthogonal", "weighted-sinr"),
    ("orthogonal", "sum-rate"),
    ("joint", "sum-rate"),
    ("sdr", "weighted-sinr"),
    ("fp", "sum-rate"),
    ("no-ris", "sum-rate"),
    ("random-ris", "weighted-sinr"),
    ("dft-ris", "sum-rate"),
)


class Agreement(NamedTuple):
    """How one method on the device compares with the CPU."""

    method: str
    objective: str
    agreeing: int  # realizations with the same status and, within TOLERANCE, objective and bound
    largest_difference: float
    passed: bool


def environment(device: torch.device) -> dict[str, str]:
    """Versions and the device, by name."""
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        hardware = f"{card.name}, {card.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}"
    else:
        hardware = f"{platform.machine()}, threads: {torch.get_num_threads()}"
    return {
        "risbc_torch": __version__,
        "python": platform.python_version(),
        "torch": torch.__version__,
        "numpy": np.__version__,
        "device": f"{device} ({hardware})",
        "iterates in": str(working_dtype(device)).removeprefix("torch."),
    }


def agreements(device: torch.device) -> Iterator[Agreement]:
    """Solve the same draws on `device` and on the CPU in double precision, method by method."""
    for name, objective in _CASES:
        model = _SCENARIOS[objective]
        channels = model.draw(REALIZATIONS)
        problem = (
            model.problem(weights=(0.2, 0.8)) if objective == "weighted-sinr" else model.problem()
        )
        method = make_method(name, problem, {"max_iterations": 16} if name == "fp" else None)
        certify = name == "sdr"
        tested = solve(channels, problem, method, certify=certify, device=device)
        with double_precision():
            expected = solve(channels, problem, method, certify=certify)
        differences = (tested.objective / expected.objective - 1).abs()
        if tested.upper_bound is not None and expected.upper_bound is not None:
            differences = differences.maximum((tested.upper_bound / expected.upper_bound - 1).abs())
        agreeing = int(((differences <= TOLERANCE) & (tested.status == expected.status)).sum())
        rescored = evaluate(channels, problem, tested.theta, tested.precoders)
        sound = rescored.feasible.all() and rescored.objective.allclose(tested.objective, 1e-6, 0)
        passed = bool(sound) and agreeing >= _LEAST_AGREEING
        yield Agreement(name, objective, agreeing, float(differences.max()), passed)


def throughput(device: torch.device) -> Iterator[tuple[str, str, float]]:
    """Scenario, method and realizations per second, transfers included."""
    for name in ("paper-sinr", "paper-sum-rate"):
        model = scenario(name)
        channels, start = model.draw(_TIMED_REALIZATIONS), time.perf_counter()
        # The results come back to the CPU, so the clock stops after the device has finished.
        method = solve(channels, model.problem(), device=device).method
        yield name, method, _TIMED_REALIZATIONS / (time.perf_counter() - start)
