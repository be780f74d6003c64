"""Our methods beside what a user would otherwise run, on the same channels."""

from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import risbc_torch as rb
from benchmarks.peers import alternation, lbfgsb, manifold, relaxations, slsqp
from benchmarks.peers.realization import Realization
from benchmarks.settings import OBJECTIVES, setting

# The method and the engine of each solver.
SOLVERS = {
    **{f"`{name}`": (name, "auto") for name in ("orthogonal", "admm", "sdr", "joint")},
    **{f"`{name}` in torch": (name, "torch") for name in ("orthogonal", "joint")},
    "`admm`, exact x-step": (rb.Admm(x_step="exact"), "auto"),
}
ORTHOGONAL = ["`orthogonal`", "`orthogonal` in torch", "`admm`", "`admm`, exact x-step"]
OURS = {
    "large": [*ORTHOGONAL, "`sdr`"],
    "small": ORTHOGONAL,
    "small-orthogonal": ORTHOGONAL[:3],
    **{name: ["`joint`", "`joint` in torch"] for name in ("small-rate", "guo", *OBJECTIVES)},
}
# The setting, the peer's name, its function, and how many realizations it gets.
SLSQP_PHASES, CVXPY_ADMM = "SLSQP, phases only", "Algorithm 1 with CVXPY x-steps"
PEERS = [
    ("large", "SLSQP", slsqp.weighted_sinr, 20),
    ("large", SLSQP_PHASES, partial(slsqp.weighted_sinr, phases_only=True), 50),
    ("large", "CVXPY relaxation", relaxations.whole_problem, 2),
    ("large", CVXPY_ADMM, relaxations.admm, 1),
    ("small", "SLSQP", slsqp.weighted_sinr, 100),
    ("small", SLSQP_PHASES, partial(slsqp.weighted_sinr, phases_only=True), 100),
    ("small", "CVXPY relaxation", relaxations.whole_problem, 50),
    ("small", CVXPY_ADMM, relaxations.admm, 5),
    ("small-orthogonal", "SLSQP", slsqp.sum_rate, 100),
    ("small-orthogonal", SLSQP_PHASES, partial(slsqp.sum_rate, phases_only=True), 100),
    # K + 1 starts: with one more, these peers are slower and no better.
    ("small-rate", "L-BFGS-B", partial(lbfgsb.sum_rate, count=3), 200),
    ("guo", "L-BFGS-B", partial(lbfgsb.sum_rate, count=5), 100),
    ("guo", "Pymanopt", partial(manifold.sum_rate, count=5), 30),
    *((name, "L-BFGS-B", getattr(lbfgsb, name), 60) for name in OBJECTIVES),
    ("least_power", "CVXPY alternation", alternation.least_power, 5),
]


def measure(benchmark, function, rounds, **facts):
    """Time `function`, which returns one objective per realization."""
    objectives = np.array(benchmark.pedantic(function, rounds=rounds), float)
    assert np.isfinite(objectives).all()
    benchmark.extra_info.update(facts, objectives=objectives.tolist())


@pytest.mark.parametrize("mode", ["one thread", "two threads", "B = 1"])
@pytest.mark.parametrize(
    ("name", "solver"), [(name, solver) for name, solvers in OURS.items() for solver in solvers]
)
def test_ours(benchmark, set_threads, batch, quick, name, solver, mode):
    method, engine = SOLVERS[solver]
    count = 20 if mode == "B = 1" else batch
    if name == "large" and "exact" in solver:
        count //= 10
    channels, problem = setting(name, 1 if quick else count)
    solve = partial(rb.solve, problem=problem, method=method, engine=engine)
    set_threads(2 if mode == "two threads" else 1)
    solve(channels[:1])
    parts = [channels[i : i + 1] for i in range(len(channels))] if mode == "B = 1" else [channels]
    measure(
        benchmark,
        lambda: np.concatenate([solve(part).objective.numpy() for part in parts]),
        1 if quick else 3,
        setting=name,
        solver=solver,
        mode=mode,
    )


@pytest.mark.parametrize(
    ("name", "solver", "function", "count"), PEERS, ids=[f"{p[0]}-{p[1]}" for p in PEERS]
)
def test_peer(benchmark, quick, name, solver, function, count):
    channels, problem = setting(name, 1 if quick else count)
    links = [link.numpy() for link in (channels.bs_ris, channels.ris_user, channels.direct)]
    terms = (problem.power or 1.0, problem.noise, getattr(problem, "weights", None) or 1.0)
    arguments = {}
    if name == "least_power":
        arguments["targets"] = np.array(problem.min_sinr)
    if name == "efficiency":
        arguments["amplifier_draw"] = problem.power / problem.amplifier_efficiency
        arguments["static_power"] = problem.static_power
    if name in OBJECTIVES and solver == "L-BFGS-B":
        arguments["count"] = rb.Joint()._start_count(channels.sizes.users)
    if quick and solver == CVXPY_ADMM:
        arguments["max_iterations"] = 1

    def loop():
        realizations = (Realization.whiten(*one, *terms) for one in zip(*links, strict=True))
        return [function(realization, **arguments) for realization in realizations]

    # At these sizes a second BLAS thread only slows the peers down.
    with threadpool_limits(1):
        rounds = 1 if quick or "CVXPY" in solver else 3
        measure(benchmark, loop, rounds, setting=name, solver=solver, mode="peer")
