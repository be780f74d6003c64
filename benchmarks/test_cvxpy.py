"""Our methods beside the convex programs of the literature, on the same channels."""

from functools import partial

import pytest

from benchmarks.contest import MODES, time_ours, time_peer
from benchmarks.peers import alternation, relaxations
from benchmarks.settings import EXACT

OURS = [(name, solver) for name in ("large", "small") for solver in ("admm", EXACT)]
OURS.append(("least_power", "joint"))
# The setting, the peer's name, its function, and how many realizations it gets.
CVXPY_ADMM = "Algorithm 1 with CVXPY x-steps"
PEERS = [
    ("large", "CVXPY relaxation", relaxations.whole_problem, 1),
    ("large", CVXPY_ADMM, relaxations.admm, 1),
    ("small", "CVXPY relaxation", relaxations.whole_problem, 50),
    ("small", CVXPY_ADMM, relaxations.admm, 5),
    ("least_power", "CVXPY alternation", alternation.least_power, 5),
]


@pytest.mark.usefixtures("set_threads")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("name", "solver"), OURS)
def test_ours(benchmark, quick, name, solver, mode):
    time_ours(benchmark, name, solver, "auto", mode, quick)


@pytest.mark.parametrize(
    ("name", "title", "peer", "count"), PEERS, ids=[f"{peer[0]}-{peer[1]}" for peer in PEERS]
)
def test_peer(benchmark, quick, name, title, peer, count):
    if quick and title == CVXPY_ADMM:
        peer = partial(peer, max_iterations=1)
    time_peer(benchmark, name, title, peer, count, quick)
