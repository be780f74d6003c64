"""The channels and problems that are timed, all from built-in scenarios.

Earlier commits are timed with this file too, so it keeps to what release 0.2.0 has.
"""

import math
from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import torch

import risbc_torch as rb


class Setting(NamedTuple):
    """A named scenario, the changes to it, and the arguments of its problem."""

    title: str
    scenario: str
    changes: dict[str, Any]
    problem: dict[str, Any]


# Fitted to the channels that Guo, Liang, Chen and Larsson published: the same mean gain and Rician
# factor on every link, and the same weights.
_GUO = {
    "antennas": 4,
    "bs_position": (0, 0),
    "ris_position": (200, 0),
    "user_positions": ((205.6, 34.5), (193.5, 30.2), (198.3, 22.4), (207.0, 24.3)),
    "ris_rows": 1,
    "ris_orientation": "xz",
    "bs_ris_gain_db": -35.6,
    "ris_user_gain_db": -35.6,
    "power": "0 dBm",
    "noise": "-117.45 dBm",
    "unit_modulus": False,
}
_GUO_WEIGHTS = {"weights": (0.274, 0.218, 0.234, 0.274)}
_FOUR_USERS = {"elements": 20, "antennas": 4, "users": 4}
_SMALL_SURFACE = {"elements": 24, "antennas": 4, "power": "30 dBm"}
_UNEVEN = {"objective": "weighted-sinr", "weights": (0.2, 0.8)}
_CONSUMPTION = {"static_power": "50 mW", "amplifier_efficiency": 0.8}
_OTHER_OBJECTIVES = {
    "least_power": ("least power", {"objective": "min-power", "min_sinr": "10 dB"}),
    "max_min_sinr": ("max-min SINR", {"objective": "max-min-sinr"}),
    "efficiency": ("energy efficiency", {"objective": "energy-efficiency", **_CONSUMPTION}),
    "capacity": ("capacity", {"objective": "capacity"}),
}
OBJECTIVES = tuple(_OTHER_OBJECTIVES)
SETTINGS = {
    "large": Setting("weighted SINR, M = 40, N = 80", "paper-sinr", {}, _UNEVEN),
    "small": Setting("weighted SINR, M = 4, N = 10", "paper-sum-rate", {}, _UNEVEN),
    "small-orthogonal": Setting(
        "sum rate with orthogonal users, M = 4, N = 10", "paper-sum-rate", {}, {}
    ),
    "small-rate": Setting("sum rate, M = 4, N = 10", "paper-sum-rate", {}, {}),
    "guo": Setting("sum rate, M = K = 4, N = 100", "jiang", _GUO, _GUO_WEIGHTS),
    **{
        name: Setting(f"{title}, M = K = 4, N = 20", "jiang", _FOUR_USERS, problem)
        for name, (title, problem) in _OTHER_OBJECTIVES.items()
    },
    "custom": Setting("M = 4, K = 3, N = 24", "jiang", _SMALL_SURFACE, {}),
    "paper-sinr": Setting("`paper-sinr`", "paper-sinr", {}, {}),
    "paper-sum-rate": Setting("`paper-sum-rate`", "paper-sum-rate", {}, {}),
    "jiang": Setting("`jiang`", "jiang", {}, {}),
    "one-bit": Setting("`jiang`, 1 bit", "jiang", {}, {"phase_bits": 1}),
    "amplitude": Setting(
        "`jiang` with `amplitude`", "jiang", {"unit_modulus": False, "amplitude": "practical"}, {}
    ),
    "min_sinr": Setting("`jiang` with `min_sinr`", "jiang", {}, {"min_sinr": "0 dB"}),
}
# A solver is the name of a method, "evaluate", "draw", or this for `Admm(x_step="exact")`.
EXACT = "admm-exact"
_PAPER = ("paper-sinr", "paper-sum-rate")
_EVERY_MODEL = ("jiang", "one-bit", "amplitude", "min_sinr", *OBJECTIVES, "small")
# A setting and a solver for each thing that could have a kernel of its own.
REQUESTS = [
    *((name, solver) for solver in ("orthogonal", "admm", EXACT) for name in _PAPER),
    *((name, solver) for solver in ("joint", "random-ris") for name in _EVERY_MODEL),
    *(("jiang", solver) for solver in ("no-ris", "dft-ris", "evaluate")),
    ("paper-sinr", "sdr"),
    ("paper-sum-rate", "fp"),
]


def scenario(name: str) -> Any:
    """The channel model of a setting."""
    return rb.scenario(SETTINGS[name].scenario, **SETTINGS[name].changes)


def setting(name: str, count: int) -> tuple[rb.Channels, Any]:
    """`count` realizations and their problem."""
    model = scenario(name)
    return model.draw(count), model.problem(**SETTINGS[name].problem)


def batch_size(name: str, solver: str, batch: int) -> int:
    """The exact x-step with 40 antennas is slow, and gets a tenth of the batch."""
    slow = solver == EXACT and SETTINGS[name].scenario == "paper-sinr"
    return math.ceil(batch / 10) if slow else batch


def prepared(solver: str, channels: rb.Channels, problem: Any, **options: Any) -> Callable[[], Any]:
    """The call to time. `options` are those of `solve`. "evaluate" scores random phases."""
    if solver == "evaluate":
        turns = np.random.default_rng(0).random((len(channels), channels.sizes.elements))
        theta = torch.from_numpy(np.exp(2j * np.pi * turns))
        # An earlier `evaluate` has no engines.
        known = options.keys() & signature(rb.evaluate).parameters
        return partial(
            rb.evaluate, channels, problem, theta, **{key: options[key] for key in known}
        )
    method = rb.Admm(x_step="exact") if solver == EXACT else solver
    return partial(rb.solve, channels, problem, method, **options)


def solver_title(solver: str) -> str:
    """How a table shows a solver."""
    return "`admm`, exact x-step" if solver == EXACT else f"`{solver}`"
