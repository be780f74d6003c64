"""How near each method comes to the machine's arithmetic rate, and what it would cost a GPU."""

import numpy as np
import pytest
import torch

import risbc_torch as rb
from benchmarks.operators import take_census
from benchmarks.settings import OBJECTIVES, setting
from risbc_torch.solving.engine import choose_kernel
from risbc_torch.solving.registry import make_method

ORDER = 2048
CASES = [
    ("large", "orthogonal"),
    ("large", "admm"),
    ("large", "sdr"),
    ("small-orthogonal", "orthogonal"),
    ("small-orthogonal", "admm"),
    ("small-rate", "joint"),
    ("guo", "joint"),
    *((name, "joint") for name in OBJECTIVES),
    ("small-rate", "fp"),
    ("guo", "no-ris"),
]


@pytest.mark.parametrize("library", [torch, np], ids=["torch", "numpy"])
def test_matrix_multiply(benchmark, library):
    matrix = library.asarray(torch.randn(ORDER, ORDER, dtype=torch.complex64))
    benchmark.pedantic(library.matmul, (matrix, matrix), rounds=5, warmup_rounds=1)
    benchmark.extra_info.update(flops=8 * ORDER**3)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_work(benchmark, batch, name, method):
    channels, problem = setting(name, batch)
    with take_census() as census:
        in_torch = rb.solve(channels, problem, method, engine="torch")
    flops, options = census.product_flops, make_method(method, problem, {})
    if kernel := choose_kernel("auto", options, problem, channels.device):
        products = int(kernel.run(options, problem, channels).products.sum())
        flops = 8 * channels.sizes.elements * channels.sizes.antennas * products
    solution = benchmark.pedantic(rb.solve, (channels, problem, method), rounds=2)
    loop = max(census.loops.values(), key=lambda loop: len(loop.operators))
    benchmark.extra_info.update(
        setting=name,
        solver=method,
        engine=solution.engine,
        flops=flops,
        iterations=float(in_torch.iterations.double().mean()),
        operators=max(loop.operators),
        reads=loop.reads / len(loop.operators),
    )
