import pytest
import torch

RELEASE = "e70d9c9"


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="tiny sizes, to see that everything runs")
    parser.addoption(
        "--first-seed", type=int, default=100, help="of the channels in test_relations"
    )
    parser.addoption("--against", default=RELEASE, help="the commit of test_release")
    parser.addoption("--engine", default="auto", help="of both commits in test_release")


@pytest.fixture(scope="session")
def quick(pytestconfig):
    return pytestconfig.getoption("quick")


@pytest.fixture(scope="session")
def batch(quick):
    return 8 if quick else 1000


@pytest.fixture
def set_threads():
    """`torch.set_num_threads`, until the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
