"""The peak resident memory of a process that draws and solves `paper-sinr`."""

import subprocess
import sys

import pytest

# VmHWM, unlike getrusage, does not start from the parent's peak.
PROBE = """
import sys, risbc_torch as rb
model = rb.scenario("paper-sinr")
rb.solve(model.draw(int(sys.argv[2])), model.problem(weights=(0.2, 0.8)), sys.argv[1])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("method", ["admm", "orthogonal"])
def test_resident_memory(benchmark, batch, method):
    command = [sys.executable, "-c", PROBE, method, str(batch)]
    kibibytes = int(benchmark.pedantic(subprocess.check_output, (command,), rounds=1))
    benchmark.extra_info.update(solver=method, bytes=1024 * kibibytes)
