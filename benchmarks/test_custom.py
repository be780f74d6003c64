"""`CustomProblem` beside a loop of SciPy on the same torch function."""

import time

import pytest
import torch
from threadpoolctl import threadpool_limits

import risbc_torch as rb
from benchmarks.contest import MODES, whitened
from benchmarks.peers.autograd import ascents
from benchmarks.settings import setting
from benchmarks.timing import record

# The peer gets so many realizations, and is timed after each of so many starts.
SAMPLE, STARTS = 50, 4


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


@every_objective
def test_peer(benchmark, set_threads, quick, title, objective, streams):
    realizations = whitened(*setting("custom", 2 if quick else SAMPLE))
    searches = [ascents(realization, objective, streams, STARTS) for realization in realizations]

    def loop():
        started, best, stages = time.perf_counter(), [-torch.inf] * len(searches), []
        for values in zip(*searches, strict=True):
            best = list(map(max, best, values))
            stages.append({"seconds": time.perf_counter() - started, "objectives": best})
        return stages

    set_threads(1)
    next(ascents(realizations[0], objective, streams, 1))
    with threadpool_limits(1):
        stages = benchmark.pedantic(loop, rounds=1)
    benchmark.extra_info.update(title=title, mode="peer", stages=stages)
