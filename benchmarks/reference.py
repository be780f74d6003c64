"""Channels with known answers, which are not part of the repository."""

import os
from pathlib import Path

import numpy as np
import pytest

import risbc_torch as rb


def reference(name: str) -> tuple[rb.Channels, dict[str, np.ndarray]]:
    """A reference file by name: its channels, and all its arrays. Needs RISBC_TEST_DATA."""
    if "RISBC_TEST_DATA" not in os.environ:
        pytest.skip("RISBC_TEST_DATA is not set")
    path = Path(os.environ["RISBC_TEST_DATA"], "reference", f"{name}.npz")
    with np.load(path) as arrays:
        return rb.load_channels(path), dict(arrays)
