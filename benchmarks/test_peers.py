"""Our methods beside what a user would otherwise run in SciPy or Pymanopt, on the same channels."""

from functools import partial

import pytest

from benchmarks.contest import MODES, time_ours, time_peer
from benchmarks.peers import lbfgsb, manifold, slsqp
from benchmarks.settings import EXACT, OBJECTIVES

# The method and the engine of each solver.
ORTHOGONAL = [("orthogonal", "auto"), ("orthogonal", "torch"), ("admm", "auto"), ("admm", "torch")]
JOINT = [("joint", "auto"), ("joint", "torch")]
OURS = {
    "large": [*ORTHOGONAL, (EXACT, "auto"), ("sdr", "auto")],
    "small": [*ORTHOGONAL, (EXACT, "auto")],
    "small-orthogonal": ORTHOGONAL,
    **dict.fromkeys(("small-rate", "guo", *OBJECTIVES), JOINT),
}
# The torch forms are slow and no default, so they are timed in one mode.
CASES = [
    (name, solver, engine, mode)
    for name, solvers in OURS.items()
    for solver, engine in solvers
    for mode in (["two threads"] if engine == "torch" else MODES)
]
# The setting, the peer's name, its function, and how many realizations it gets.
SLSQP_PHASES = "SLSQP, phases only"
PEERS = [
    ("large", "SLSQP", slsqp.weighted_sinr, 10),
    ("large", SLSQP_PHASES, partial(slsqp.weighted_sinr, phases_only=True), 50),
    ("small", "SLSQP", slsqp.weighted_sinr, 100),
    ("small", SLSQP_PHASES, partial(slsqp.weighted_sinr, phases_only=True), 100),
    ("small-orthogonal", "SLSQP", slsqp.sum_rate, 100),
    ("small-orthogonal", SLSQP_PHASES, partial(slsqp.sum_rate, phases_only=True), 100),
    # Two users need the start for both. With four, one for each comes within 0.1 % of more.
    ("small-rate", "L-BFGS-B", partial(lbfgsb.sum_rate, count=3), 200),
    ("guo", "L-BFGS-B", partial(lbfgsb.sum_rate, count=4), 100),
    ("guo", "Pymanopt", partial(manifold.sum_rate, count=4), 15),
    *((name, "L-BFGS-B", partial(getattr(lbfgsb, name), count=4), 100) for name in OBJECTIVES),
    # Here, and in no other setting, one start comes within 0.1 % of that mean.
    (
        "large",
        f"{SLSQP_PHASES}, one start",
        partial(slsqp.weighted_sinr, phases_only=True, one_start=True),
        50,
    ),
    *(
        (name, "L-BFGS-B, one start", partial(getattr(lbfgsb, name), count=1), 200)
        for name in ("least_power", "max_min_sinr", "capacity")
    ),
]


@pytest.mark.usefixtures("set_threads")
@pytest.mark.parametrize(("name", "solver", "engine", "mode"), CASES)
def test_ours(benchmark, quick, name, solver, engine, mode):
    time_ours(benchmark, name, solver, engine, mode, quick)


@pytest.mark.parametrize("peer", PEERS, ids=lambda peer: f"{peer[0]}-{peer[1]}")
def test_peer(benchmark, quick, peer):
    time_peer(benchmark, *peer, quick)
