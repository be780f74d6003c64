"""How near each method comes to the machine's arithmetic rate, and what a step is in torch."""

from unittest import mock

import numpy as np
import pytest
import torch

from benchmarks.operators import take_census
from benchmarks.settings import REQUESTS, batch_size, prepared, setting
from benchmarks.timing import record
from risbc_torch.kernels import runner

ORDER = 2048
# One setting is enough for a fixed surface, whose losses are those of `joint`.
CASES = [(name, solver) for name, solver in REQUESTS if solver != "random-ris" or name == "jiang"]
CASES.append(("guo", "joint"))
# The operators of a step do not depend on the batch, and counting them is slow.
STEP_BATCH = 2


@pytest.mark.parametrize("library", [torch, np], ids=["torch", "numpy"])
def test_matrix_multiply(benchmark, quick, library):
    order = ORDER // 8 if quick else ORDER
    matrix = library.asarray(torch.randn(order, order, dtype=torch.complex64))
    benchmark.pedantic(library.matmul, (matrix, matrix), rounds=3, warmup_rounds=1)
    benchmark.extra_info.update(flops=8 * order**3)


def kernel_runs(call):
    """The call's result, and the results of each kernel that ran during it."""
    runs, results = [], runner.Results

    def kept(*arguments, **options):
        runs.append(results(*arguments, **options))
        return runs[-1]

    with mock.patch.object(runner, "Results", kept):
        return call(), runs


@pytest.mark.parametrize(("name", "solver"), CASES)
def test_work(benchmark, batch, quick, name, solver):
    channels, problem = setting(name, batch_size(name, solver, batch))
    call, sample = prepared(solver, channels, problem), channels[:STEP_BATCH]
    trial, runs = kernel_runs(prepared(solver, sample, problem))
    # A solve in torch may still call a kernel for a start. An evaluation names no engine.
    compiled = trial.engine == "compiled" if hasattr(trial, "engine") else bool(runs)
    elements, antennas, _ = channels.sizes
    products = 0
    if compiled:
        # A kernel that finds only the precoders never sees the surface's channels.
        whole = (run for run in kernel_runs(call)[1] if run.theta.shape[1] == elements)
        products = sum(int(run.products.sum()) for run in whole)
    with take_census() as census:
        prepared(solver, sample if products else channels, problem, engine="torch")()
    flops = 8 * elements * antennas * products if products else census.product_flops
    facts = {"setting": name, "solver": solver, "engine": "compiled" if compiled else "torch"}
    result = record(benchmark, call, quick, **facts, flops=flops)
    if solver != "evaluate":
        benchmark.extra_info.update(iterations=float(result.iterations.double().mean()))
    if census.loops:
        loop = max(census.loops.values(), key=lambda loop: len(loop.operators))
        reads = loop.reads / len(loop.operators)
        benchmark.extra_info.update(operators=max(loop.operators), reads=reads)
