"""The paper's scenarios by name."""

from dataclasses import fields
from typing import Any

import numpy as np

from risbc_torch.model.errors import unknown_name
from risbc_torch.scenarios.rician import Scenario

_PRESETS: dict[str, dict[str, Any]] = {
    "paper-sinr": {
        "elements": 80,
        "antennas": 40,
        "path_loss": "none",
        "objective": "weighted-sinr",
        "power": 2.0,
        "noise": 1e-11,
    },
    "paper-sum-rate": {},
}
SCENARIO_NAMES = tuple(_PRESETS)


def scenario(name: str, /, **overrides: Any) -> Scenario:
    """`paper-sinr` or `paper-sum-rate`, with any field overridden.

    `user_positions` also sets `users`, unless that is given too.
    """
    if name not in SCENARIO_NAMES:
        raise unknown_name("scenario", name, SCENARIO_NAMES)
    known = [field.name for field in fields(Scenario)]
    for key in overrides:
        if key not in known:
            raise unknown_name("scenario setting", key, known)
    positions: Any = overrides.get("user_positions")
    if isinstance(positions, list | tuple) or np.ndim(positions):
        overrides.setdefault("users", len(positions))
    return Scenario(**(_PRESETS[name] | overrides))
