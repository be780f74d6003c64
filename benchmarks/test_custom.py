"""`CustomProblem` beside a loop of SciPy on the same torch function."""

import time
from itertools import islice

import pytest
import torch
from threadpoolctl import threadpool_limits

import risbc_torch as rb
from benchmarks.contest import MODES, whitened
from benchmarks.peers.autograd import all_by_autograd, ascents, chain_rule_in_numpy
from benchmarks.settings import setting
from benchmarks.timing import record

# The peer gets so many realizations, and is timed at each tolerance after each of so many starts.
SAMPLE, TOLERANCES, STARTS = 50, (1e-4, 1e-5, 1e-7), 2
GRADIENTS = {"autograd": all_by_autograd, "chain rule in NumPy": chain_rule_in_numpy}


def secrecy(link):
    heard = link.received[..., 0]
    return torch.log2(1 + heard[..., 0]) - torch.log2(1 + heard[..., 1:].sum(-1))


def proportional_fairness(link):
    """The geometric mean of the rates."""
    return torch.log2(1 + link.sinr).log().mean(-1).exp()


every_objective = pytest.mark.parametrize(
    ("title", "objective", "streams"),
    [("secrecy rate", secrecy, 1), ("proportional fairness", proportional_fairness, 3)],
    ids=["secrecy", "fairness"],
)


@pytest.mark.parametrize("mode", MODES[:2])
@every_objective
def test_ours(benchmark, set_threads, batch, quick, title, objective, streams, mode):
    channels, usual = setting("custom", batch)
    terms = {"power": usual.power, "noise": usual.noise, "unit_modulus": True}
    problem = rb.CustomProblem(objective, **terms, streams=streams)
    set_threads(1 + MODES.index(mode))
    rb.solve(channels[:1], problem)
    solution = record(benchmark, lambda: rb.solve(channels, problem), quick, title=title, mode=mode)
    assert solution.solved.all()
    benchmark.extra_info.update(objectives=solution.objective.tolist())


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize("gradient", GRADIENTS)
@every_objective
def test_peer(benchmark, set_threads, quick, title, objective, streams, gradient, tolerance):
    realizations = whitened(*setting("custom", 1 if quick else SAMPLE))

    def search(realization):
        return ascents(realization, GRADIENTS[gradient](realization, objective), streams, tolerance)

    def loop():
        started, best, stages = time.perf_counter(), [-torch.inf] * len(realizations), []
        for values in islice(zip(*map(search, realizations), strict=True), STARTS):
            best = list(map(max, best, values))
            seconds, starts = time.perf_counter() - started, len(stages) + 1
            stages.append({"seconds": seconds, "objectives": best, "starts": starts})
        return stages

    set_threads(1)
    next(search(realizations[0]))
    with threadpool_limits(1):
        stages = benchmark.pedantic(loop, rounds=1)
    benchmark.extra_info.update(title=title, gradient=gradient, tolerance=tolerance, stages=stages)
