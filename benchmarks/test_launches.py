"""The operators of a whole solve in torch, beside the time of the default engine on the CPU."""

import pytest

from benchmarks.launches import count
from benchmarks.settings import prepared, setting
from benchmarks.timing import record

CASES = [
    ("paper-sinr", "admm"),
    ("paper-sum-rate", "admm"),
    ("paper-sinr", "orthogonal"),
    ("guo", "joint"),
    ("paper-sum-rate", "joint"),
    # For comparison, a method that has no kernel.
    ("paper-sinr", "sdr"),
]


@pytest.mark.parametrize(("name", "solver"), CASES)
def test_launches(benchmark, batch, quick, name, solver):
    channels, problem = setting(name, batch)
    engine = prepared(solver, channels[:1], problem)().engine
    facts = {"setting": name, "solver": solver, "engine": engine}
    record(benchmark, prepared(solver, channels, problem), quick, **facts)
    benchmark.extra_info.update(count=count(name, solver, batch))
