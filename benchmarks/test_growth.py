"""Time and memory as B, N, M and K grow, on Rayleigh channels at 10 dB over the surface."""

import math

import pytest

import risbc_torch as rb
from benchmarks.operators import take_census
from risbc_torch.solving.registry import make_method

# (B, N, M, K)
SIZES = [
    *((count, 10, 4, 2) for count in (1, 100, 10_000, 100_000)),
    *((200, elements, 4, 2) for elements in (10, 64, 512, 4096)),
    *((100, 256, antennas, 2) for antennas in (4, 32, 128)),
    *((8, 512, 32, users) for users in (4, 8, 16)),
]
CASES = [
    (method, size)
    for method in ("admm", "orthogonal", "joint")
    for size in SIZES
    if method != "admm" or size[3] == 2
]
RAYLEIGH = {f"{link}_factor_db": -math.inf for link in ("bs_ris", "ris_user", "direct")}


@pytest.mark.parametrize(("method", "size"), CASES, ids=str)
def test_growth(benchmark, method, size):
    count, elements, antennas, users = size
    model = rb.scenario("paper-sinr", elements=elements, antennas=antennas, users=users, **RAYLEIGH)
    channels = model.draw(count)
    problem = (rb.SumRate if method == "joint" else rb.WeightedSinr)(10, elements * antennas)
    options = make_method(method, problem, {"max_iterations": 48})
    with take_census() as census:
        rb.solve(channels, problem, options)
    solution = benchmark.pedantic(
        rb.solve, (channels, problem, options), rounds=3 if count < 1000 and users < 16 else 1
    )
    benchmark.extra_info.update(
        section="growth",
        solver=method,
        size=size,
        iterations=float(solution.iterations.double().mean()),
        bytes=census.peak_bytes,
    )
