"""What the compiled engine costs at first use, and in each later process."""

import json
import os
import subprocess
import sys

import pytest

PROBE = """
import sys, time, risbc_torch as rb
model = rb.scenario("paper-sum-rate")
channels, problem = model.draw(1), model.problem()
rb.solve(channels, problem, sys.argv[1], engine="torch")
started = time.perf_counter()
rb.solve(channels, problem, sys.argv[1], engine="compiled")
print(time.perf_counter() - started)
"""


@pytest.mark.parametrize("method", ["joint", "orthogonal"])
def test_compile(benchmark, tmp_path, method):
    def first_solve():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return json.loads(
            subprocess.check_output([sys.executable, "-c", PROBE, method], env=environment)
        )

    empty = benchmark.pedantic(first_solve, rounds=1)
    assert any(tmp_path.iterdir()), "the kernels were cached elsewhere"
    benchmark.extra_info.update(solver=method, empty=empty, filled=first_solve())
