"""How near each method comes to the machine's arithmetic rate, and what it would cost a GPU."""

import subprocess
import sys

import pytest
import torch

import risbc_torch as rb
from benchmarks.operators import take_census

ORDER = 2048
CASES = [
    ("large", "orthogonal"),
    ("large", "admm"),
    ("large", "sdr"),
    ("small-rate", "orthogonal"),
    ("small-rate", "admm"),
    ("guo", "joint"),
    ("small-rate", "fp"),
    ("guo", "no-ris"),
]
# VmHWM, unlike getrusage, does not start from the parent's peak.
MEMORY_PROBE = """
import sys, risbc_torch as rb
model = rb.scenario("paper-sinr")
rb.solve(model.draw(1000), model.problem(weights=(0.2, 0.8)), sys.argv[1])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def test_matrix_multiply(benchmark):
    matrix = torch.randn(ORDER, ORDER, dtype=torch.complex64)
    benchmark.pedantic(torch.mm, (matrix, matrix), rounds=5, warmup_rounds=1)
    benchmark.extra_info.update(section="limit", flops=8 * ORDER**3)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_work(benchmark, setting, name, method):
    channels, problem = setting(name)
    with take_census() as census:
        rb.solve(channels, problem, method)
    solution = benchmark.pedantic(rb.solve, (channels, problem, method), rounds=2)
    loop = max(census.loops.values(), key=lambda loop: len(loop.operators))
    benchmark.extra_info.update(
        section="limit",
        setting=name,
        solver=method,
        flops=census.product_flops,
        iterations=float(solution.iterations.double().mean()),
        operators=max(loop.operators),
        reads=loop.reads / len(loop.operators),
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("method", ["admm", "orthogonal"])
def test_resident_memory(benchmark, method):
    command = [sys.executable, "-c", MEMORY_PROBE, method]
    kibibytes = int(benchmark.pedantic(subprocess.check_output, (command,), rounds=1))
    benchmark.extra_info.update(section="memory", solver=method, bytes=1024 * kibibytes)
