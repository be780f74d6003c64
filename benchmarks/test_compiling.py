"""What each kernel costs at first use, and in each later process."""

import json
import os
import subprocess
import sys

from benchmarks.page import ROOT
from benchmarks.settings import REQUESTS


def compilations(cache, stop):
    """The requests before `stop` that add a kernel to the cache, with their seconds."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    kernels, index = [], 0
    while True:
        command = [sys.executable, "-m", "benchmarks.first_use", str(index), str(stop)]
        output = subprocess.check_output(command, cwd=ROOT, env=environment)
        uses = [json.loads(line) for line in output.splitlines()]
        # Each process begins with the request that the one before it compiled.
        if kernels:
            assert not uses[0]["compiled"], f"{REQUESTS[index]} compiles in every process"
            kernels[-1]["later"] = uses[0]["seconds"]
        if not uses[-1]["compiled"]:
            return kernels
        index += len(uses) - 1
        name, solver = REQUESTS[index]
        kernels.append({"setting": name, "solver": solver, "first": uses[-1]["seconds"]})


def test_compile(benchmark, quick, tmp_path):
    kernels = benchmark.pedantic(compilations, (tmp_path, 2 if quick else len(REQUESTS)), rounds=1)
    assert kernels, "nothing was compiled, or it was cached elsewhere"
    benchmark.extra_info.update(kernels=kernels)
