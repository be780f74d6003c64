"""Our methods beside what a user would otherwise run, on the same channels."""

from functools import partial

import pytest
import torch
from threadpoolctl import threadpool_limits

import risbc_torch as rb
from benchmarks.peers import cvxpy_admm, lbfgsb, manifold, slsqp
from benchmarks.peers.realization import Realization, weighted_sinr_of
from risbc_torch.reference.relaxation import relax_weighted_sinr

OURS = {
    "large": ["orthogonal", "admm", "sdr"],
    "small": ["orthogonal", "admm"],
    "small-rate": ["orthogonal", "admm", "joint"],
    "guo": ["joint"],
}
CASES = [(name, method) for name, methods in OURS.items() for method in methods]


def relaxation(realization):
    f, g, d, weights = realization.f, realization.g, realization.d, realization.weights
    return weighted_sinr_of(realization, relax_weighted_sinr(f, g, d, weights / 2).x)


# The setting, the peer's name, its function, and how many realizations it gets.
PEERS = [
    ("large", "SLSQP", slsqp.weighted_sinr, 100),
    ("large", "SLSQP, phases only", partial(slsqp.weighted_sinr, phases_only=True), 100),
    ("large", "CVXPY/SCS relaxation", relaxation, 5),
    ("large", "Algorithm 1 with CVXPY x-steps", cvxpy_admm.weighted_sinr, 2),
    ("small", "SLSQP", slsqp.weighted_sinr, 200),
    ("small", "SLSQP, phases only", partial(slsqp.weighted_sinr, phases_only=True), 200),
    ("small", "CVXPY/SCS relaxation", relaxation, 50),
    ("small", "Algorithm 1 with CVXPY x-steps", cvxpy_admm.weighted_sinr, 5),
    ("small-rate", "SLSQP", slsqp.sum_rate, 200),
    ("small-rate", "L-BFGS-B", lbfgsb.sum_rate, 200),
    ("guo", "L-BFGS-B", lbfgsb.sum_rate, 100),
    ("guo", "Pymanopt", manifold.sum_rate, 100),
]


def measure(benchmark, function, rounds, **facts):
    """Time `function`, which returns one objective per realization."""
    objectives = benchmark.pedantic(function, rounds=rounds, warmup_rounds=int(rounds > 1))
    benchmark.extra_info.update(facts, section="peers", objectives=list(map(float, objectives)))


@pytest.mark.parametrize(("name", "method"), CASES)
@pytest.mark.parametrize("threads", sorted({1, torch.get_num_threads()}, reverse=True))
def test_batched(benchmark, setting, name, method, threads):
    channels, problem = setting(name)
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        facts = {"setting": name, "solver": method, "threads": threads, "batched": True}
        measure(benchmark, lambda: rb.solve(channels, problem, method).objective, 5, **facts)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_one_at_a_time(benchmark, setting, name, method):
    channels, problem = setting(name)
    facts = {"setting": name, "solver": f"{method}, B = 1", "threads": torch.get_num_threads()}
    measure(
        benchmark,
        lambda: rb.solve(channels[:40], problem, method, chunk_size=1).objective,
        2,
        **facts,
    )


@pytest.mark.parametrize(
    ("name", "solver", "function", "count"), PEERS, ids=[f"{p[0]}-{p[1]}" for p in PEERS]
)
def test_peer(benchmark, setting, name, solver, function, count):
    channels, problem = setting(name)
    links = [link[:count].numpy() for link in (channels.bs_ris, channels.ris_user, channels.direct)]
    terms = (problem.power, problem.noise, problem.weights or 1.0)
    realizations = [Realization.whiten(*one, *terms) for one in zip(*links, strict=True)]
    rounds = 1 if "CVXPY" in solver else 2
    # At these sizes a second BLAS thread only slows the peers down.
    with threadpool_limits(1):
        measure(
            benchmark,
            lambda: list(map(function, realizations)),
            rounds,
            setting=name,
            solver=solver,
            threads=1,
        )
