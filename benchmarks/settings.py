"""The channels and problems that are timed. The last release must work with this file too."""

import os
from pathlib import Path

import numpy as np
import torch

import risbc_torch as rb

TITLES = {
    "large": "weighted SINR, M = 40, N = 80",
    "small": "weighted SINR, M = 4, N = 10",
    "small-orthogonal": "sum rate with orthogonal users, M = 4, N = 10",
    "small-rate": "sum rate, M = 4, N = 10",
    "guo": "sum rate, M = K = 4, N = 100",
    "least_power": "least power, M = K = 4, N = 20",
    "max_min_sinr": "max-min SINR, M = K = 4, N = 20",
    "efficiency": "energy efficiency, M = K = 4, N = 20",
    "capacity": "capacity, M = K = 4, N = 20",
}
# The settings on objectives.npz are named as its arrays of best known values are.
OBJECTIVES = ("least_power", "max_min_sinr", "efficiency", "capacity")


def reference(name: str) -> tuple[rb.Channels, dict[str, np.ndarray]]:
    """A reference file by name: its channels, and all its arrays. Needs RISBC_TEST_DATA."""
    if "RISBC_TEST_DATA" not in os.environ:
        import pytest

        pytest.skip("RISBC_TEST_DATA is not set")
    path = Path(os.environ["RISBC_TEST_DATA"], "reference", f"{name}.npz")
    with np.load(path) as arrays:
        return rb.load_channels(path), dict(arrays)


def setting(name: str, count: int) -> tuple[rb.Channels, object]:
    """`count` realizations and their problem. A file's realizations are repeated as needed."""
    if name != "guo" and name not in OBJECTIVES:
        model = rb.scenario("paper-sinr" if name == "large" else "paper-sum-rate")
        if name in ("large", "small"):
            return model.draw(count), model.problem("weighted-sinr", weights=(0.2, 0.8))
        return model.draw(count), model.problem()
    channels, data = reference("guo_fig4" if name == "guo" else "objectives")
    return channels[torch.arange(count) % len(channels)], _problem(name, data)


def _problem(name: str, data: dict[str, np.ndarray]) -> object:
    power, noise = data["power"], data["noise"]
    if name == "guo":
        return rb.SumRate(power, noise, data["weights"])
    if name == "least_power":
        return rb.MinPower(noise=noise, min_sinr=data["min_sinr"], unit_modulus=True)
    if name == "efficiency":
        terms = {key: float(data[key]) for key in ("static_power", "amplifier_efficiency")}
        return rb.EnergyEfficiency(power, noise, **terms, unit_modulus=True)
    return (rb.Capacity if name == "capacity" else rb.MaxMinSinr)(power, noise, unit_modulus=True)
