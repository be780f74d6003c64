import os
from pathlib import Path

import numpy as np
import pytest
import torch

import risbc_torch as rb

BATCH = 1000


@pytest.fixture(scope="session")
def setting():
    """Channels and problem by name, B = 1000."""

    def make(name):
        if name == "guo":
            if "RISBC_TEST_DATA" not in os.environ:
                pytest.skip("RISBC_TEST_DATA is not set")
            data = np.load(Path(os.environ["RISBC_TEST_DATA"], "reference", "guo_fig4.npz"))
            channels = rb.Channels(data["bs_ris"], data["ris_user"], data["direct"])
            problem = rb.SumRate(data["power"], data["noise"], data["weights"])
            return channels[torch.arange(BATCH) % len(channels)], problem
        model = rb.scenario("paper-sinr" if name == "large" else "paper-sum-rate")
        if name in ("large", "small"):
            return model.draw(BATCH), model.problem("weighted-sinr", weights=(0.2, 0.8))
        return model.draw(BATCH), model.problem()

    return make
