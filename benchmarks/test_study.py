"""A study ten times as large should take ten times as long, in the same memory."""

import subprocess
import sys

import pytest

import risbc_torch as rb

STUDY = 'scenario = "paper-sum-rate"\nmethods = ["joint"]\n'
# A child's peak memory starts at its parent's, so a small process stands between it and pytest.
LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(folder, realizations):
    """One `risbc run` in a process of its own: its wall time and peak resident memory in MiB."""
    command = [sys.executable, "-m", "risbc_torch", "run", folder / "study.toml"]
    command += ["--out", folder / str(realizations), "--realizations", str(realizations)]
    output = subprocess.check_output([sys.executable, "-c", LAUNCHER, *command], text=True)
    seconds, memory = map(float, output.split())
    # Linux counts kibibytes and macOS bytes.
    return seconds, memory / (2**20 if sys.platform == "darwin" else 2**10)


@pytest.mark.skipif(sys.platform == "win32", reason="needs the module resource")
def test_a_million_realizations(benchmark, batch, tmp_path):
    small, large = sizes = (100 * batch, 1000 * batch)
    model = rb.scenario("paper-sum-rate")
    rb.solve(model.draw(1), model.problem())  # Compiling has a table of its own.
    (tmp_path / "study.toml").write_text(STUDY)
    small_seconds, small_memory = measure(tmp_path, small)
    seconds, memory = benchmark.pedantic(measure, (tmp_path, large), rounds=1)
    results = rb.load_results(tmp_path / str(large))
    figures = {
        "realizations": sizes,
        "run_seconds": (small_seconds, seconds),
        "peak_mib": (small_memory, memory),
        "time_ratio": seconds / small_seconds,
        "memory_ratio": memory / small_memory,
        # Start-up, drawing, writing and bookkeeping.
        "share_outside_solver": 1 - float(results["seconds"].sum()) / seconds,
        "share_converged": float((results["status"] == rb.Status.CONVERGED).mean()),
        "mean_sum_rate": float(results["objective"].mean()),
    }
    benchmark.extra_info.update(figures)
    assert results["objective"].count() == large
