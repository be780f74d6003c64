import os
from pathlib import Path

import numpy as np
import pytest
import torch

import risbc_torch as rb

BATCH = 1000


@pytest.fixture(scope="session")
def reference():
    """A reference file by name: its channels, and all its arrays."""

    def load(name):
        if "RISBC_TEST_DATA" not in os.environ:
            pytest.skip("RISBC_TEST_DATA is not set")
        path = Path(os.environ["RISBC_TEST_DATA"], "reference", f"{name}.npz")
        return rb.load_channels(path), np.load(path)

    return load


@pytest.fixture(scope="session")
def setting(reference):
    """Channels and problem by name, B = 1000."""

    def make(name):
        if name == "guo":
            channels, data = reference("guo_fig4")
            problem = rb.SumRate(data["power"], data["noise"], data["weights"])
            return channels[torch.arange(BATCH) % len(channels)], problem
        model = rb.scenario("paper-sinr" if name == "large" else "paper-sum-rate")
        if name in ("large", "small"):
            return model.draw(BATCH), model.problem("weighted-sinr", weights=(0.2, 0.8))
        return model.draw(BATCH), model.problem()

    return make
