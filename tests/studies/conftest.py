import numpy as np
import pytest

import risbc_torch as rb


@pytest.fixture
def study():
    """A small study as a dict: 12 realizations, two methods, two sweep points."""
    return {
        "realizations": 12,
        "seed": 5,
        "scenario": {"name": "paper-sum-rate", "elements": 6, "antennas": 3},
        "sweep": {"power": ["0 dBm", "10 dBm"]},
        "methods": [{"name": "random-ris"}, {"name": "dft-ris"}],
    }


@pytest.fixture
def iterative(study):
    """A study of methods that stop at a tolerance."""
    sinr = {"name": "orthogonal", "problem": {"objective": "weighted-sinr", "weight": 0.2}}
    scenario = {"name": "paper-sum-rate", "elements": 16}
    return study | {"scenario": scenario, "sweep": {}, "methods": ["joint", sinr, "random-ris"]}


@pytest.fixture
def run(tmp_path, device):
    """Run a study in a named folder; return its results and the number of designs computed."""

    def start(study, folder="out", **keywords):
        sizes = []
        keywords = {"device": device, "progress": sizes.append} | keywords
        return rb.run_study(study, tmp_path / folder, **keywords), sum(sizes)

    return start


@pytest.fixture(scope="session")
def assert_same():
    """Assert that two runs are complete, converged and equal."""

    def compare(results, expected, tolerance=1e-9, *, iterative=False):
        # The iterative methods stop at a tolerance, and batch size may change their rounding.
        tolerance = 1e-4 if iterative else tolerance
        assert (expected["status"] == rb.Status.CONVERGED).all()
        np.testing.assert_array_equal(results["status"], expected["status"])
        np.testing.assert_allclose(results["objective"], expected["objective"], rtol=tolerance)

    return compare


@pytest.fixture(scope="session")
def snapshot():
    """The bytes and modification time of everything in a folder."""
    return lambda folder: {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in [folder, *folder.rglob("*")]
    }
