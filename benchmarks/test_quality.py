"""Objectives reached on the reference channels, over the best known ones."""

import math

import numpy as np
import pytest

import risbc_torch as rb

SINR_FILES = {
    "weighted_sinr": "weighted SINR, M = 40, N = 80",
    "weighted_sinr_small": "weighted SINR, M = 6, N = 24",
}
RATE_FILES = {"sum_rate": "sum rate, M = 4, N = 10", "guo_fig4": "sum rate, M = K = 4, N = 100"}


def solved(benchmark, name, data, *arguments, **options):
    titles = SINR_FILES | RATE_FILES
    benchmark.extra_info.update(
        section="quality", setting=f"{titles[name]}, {len(data['bs_ris'])} draws"
    )
    return benchmark.pedantic(*arguments, rounds=1, **options)


@pytest.mark.parametrize("method", ["orthogonal", "admm"])
@pytest.mark.parametrize("name", SINR_FILES)
def test_weighted_sinr(benchmark, reference, name, method):
    channels, data = reference(name)
    problems = [rb.WeightedSinr(data["power"], data["noise"], (w, 1 - w)) for w in data["lambdas"]]
    solutions = solved(
        benchmark,
        name,
        data,
        lambda: [rb.solve(channels, p, method, certify=True) for p in problems],
    )
    objectives, bounds = (
        np.stack([getattr(s, field) for s in solutions]) for field in ("objective", "upper_bound")
    )
    share = (objectives.mean(1) / data["best_known"].mean(1)).min()
    distance = abs(bounds / data["sdr_bound"] - 1).max()
    result = f"{share:.3%} of the reference; `upper_bound` within {distance:.0e} of the bound"
    benchmark.extra_info.update(solver=f"`{method}`", result=result)


@pytest.mark.parametrize(
    ("name", "method", "key"),
    [
        ("sum_rate", "orthogonal", "best_orthogonal"),
        ("sum_rate", "admm", "best_orthogonal"),
        ("sum_rate", "joint", "best_known"),
        ("guo_fig4", "joint", "best_known"),
    ],
)
def test_sum_rate(benchmark, reference, name, method, key):
    channels, data = reference(name)
    problem = rb.SumRate(data["power"], data["noise"], data["weights"])
    mean = float(
        solved(benchmark, name, data, rb.solve, (channels, problem, method)).objective.mean()
    )
    model = "orthogonal model's " if key == "best_orthogonal" else ""
    result = f"{mean:.4f} bit/s/Hz, {mean / data[key].mean():.3%} of the {model}reference"
    benchmark.extra_info.update(solver=f"`{method}`", result=result)


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_phase_grid(benchmark, reference, bits):
    channels, data = reference("guo_fig4")
    terms, spacing = (data["power"], data["noise"], data["weights"]), 2 * math.pi / 2**bits
    problem = rb.SumRate(*terms, phase_bits=bits)
    angles = rb.solve(channels, rb.SumRate(*terms, unit_modulus=True)).theta.angle()
    rounded = rb.evaluate(channels, problem, (1j * spacing * (angles / spacing).round()).exp())
    mean = solved(benchmark, "guo_fig4", data, rb.solve, (channels, problem)).objective.mean()
    result = f"{mean:.4f} bit/s/Hz; rounding with new precoders has {rounded.objective.mean():.4f}"
    benchmark.extra_info.update(solver=f"`joint`, `phase_bits={bits}`", result=result)
