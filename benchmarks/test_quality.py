"""Objectives reached on the reference channels, over the best known ones."""

import math

import numpy as np
import pytest

import risbc_torch as rb
from benchmarks.reference import reference
from benchmarks.settings import OBJECTIVES, SETTINGS

RAYLEIGH = {f"{link}_factor_db": -math.inf for link in ("bs_ris", "ris_user")}
METHODS = {name: name for name in ("orthogonal", "admm", "joint")}
METHODS["admm, exact x-step"] = rb.Admm(x_step="exact")


def record(benchmark, title, channels, solver, found, best, note=""):
    """`found` and `best` are arranged so that their ratio is above 1 where we win."""
    found, best = np.asarray(found), np.asarray(best)
    assert np.isfinite(found).all()
    n, m, k = channels.sizes
    benchmark.extra_info.update(
        setting=f"{title}, M = {m}, K = {k}, N = {n}, {len(channels)} draws",
        solver=solver,
        of_means=float((found.mean(-1) / best.mean(-1)).min()),
        mean=float((found / best).mean(-1).min()),
        worst=float((found / best).min()),
        note=note,
    )


def solved(benchmark, *arguments):
    return benchmark.pedantic(rb.solve, arguments, rounds=1).objective


@pytest.mark.parametrize("solver", METHODS)
@pytest.mark.parametrize("name", ["weighted_sinr", "weighted_sinr_small"])
def test_weighted_sinr(benchmark, name, solver):
    channels, data = reference(name)
    problems = [rb.WeightedSinr(data["power"], data["noise"], (w, 1 - w)) for w in data["lambdas"]]
    certify = solver != "joint"
    solutions = benchmark.pedantic(
        lambda: [rb.solve(channels, p, METHODS[solver], certify=certify) for p in problems],
        rounds=1,
    )
    note = "against the orthogonal model, which does not bind `joint`"
    if certify:
        distance = abs(np.stack([s.upper_bound for s in solutions]) / data["sdr_bound"] - 1).max()
        note = f"`upper_bound` within {distance:.0e} of CVXPY's"
    found = np.stack([solution.objective for solution in solutions])
    record(benchmark, "weighted SINR", channels, solver, found, data["best_known"], note)


def test_weak_surface(benchmark):
    channels, data = reference("weak_surface")
    problem = rb.WeightedSinr(data["power"], data["noise"], data["weights"])
    found = solved(benchmark, channels, problem, "joint")
    record(benchmark, "weighted SINR, weak surface", channels, "joint", found, data["best_known"])


@pytest.mark.parametrize(
    ("name", "title", "solver", "key"),
    [
        ("sum_rate", "sum rate with orthogonal users", "orthogonal", "best_orthogonal"),
        ("sum_rate", "sum rate with orthogonal users", "admm", "best_orthogonal"),
        ("sum_rate", "sum rate", "joint", "best_known"),
        ("guo_fig4", "sum rate, Guo's channels", "joint", "best_known"),
        ("similar_users", "sum rate, similar users", "joint", "best_known"),
        ("overloaded", "sum rate, more users than antennas", "joint", "best_known"),
        ("one_bit", "sum rate, 1-bit phases", "joint", "optimum"),
    ],
)
def test_sum_rate(benchmark, name, title, solver, key):
    channels, data = reference(name)
    bits = 1 if name == "one_bit" else None
    problem = rb.SumRate(data["power"], data["noise"], data["weights"], phase_bits=bits)
    found = solved(benchmark, channels, problem, solver)
    note = f"{found.mean():.4f} bit/s/Hz" + ("; against all surfaces" if bits else "")
    record(benchmark, title, channels, solver, found, data[key], note)


@pytest.mark.parametrize("name", ["Rayleigh, no direct link", "Yahya's channels"])
def test_many_users(benchmark, quick, name):
    if name.startswith("Rayleigh"):
        sizes = {"elements": 64, "antennas": 8, "users": 8}
        channels = rb.scenario("paper-sinr", **sizes, **RAYLEIGH, direct_link=False).draw(60)
        problem = rb.SumRate(10, 64 * 8)
    else:
        channels, data = reference("yahya")
        problem = rb.SumRate(data["power"], data["noise"])
    channels = channels[: 2 if quick else 60]
    found = solved(benchmark, channels, problem, "joint")
    best = rb.solve(channels, problem, rb.Joint(starts=64)).objective
    note = f"{found.mean():.4f} bit/s/Hz; against 64 starts"
    record(benchmark, f"sum rate, {name}", channels, "joint", found, best, note)


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_phase_grid(benchmark, bits):
    channels, data = reference("guo_fig4")
    terms, spacing = (data["power"], data["noise"], data["weights"]), 2 * math.pi / 2**bits
    problem = rb.SumRate(*terms, phase_bits=bits)
    angles = rb.solve(channels, rb.SumRate(*terms, unit_modulus=True)).theta.angle()
    rounded = rb.evaluate(channels, problem, (1j * spacing * (angles / spacing).round()).exp())
    found = solved(benchmark, channels, problem, "joint")
    note = f"{found.mean():.4f} bit/s/Hz; against rounding with new precoders"
    title = f"sum rate, Guo's channels, {bits}-bit phases"
    record(benchmark, title, channels, "joint", found, rounded.objective, note)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_other_objectives(benchmark, name):
    channels, data = reference("objectives")
    best, terms = data[name], {"noise": data["noise"], "unit_modulus": True}
    consumption = {key: float(data[key]) for key in ("static_power", "amplifier_efficiency")}
    problem = {
        "least_power": rb.MinPower(**terms, min_sinr=data["min_sinr"]),
        "max_min_sinr": rb.MaxMinSinr(data["power"], **terms),
        "efficiency": rb.EnergyEfficiency(data["power"], **terms, **consumption),
        "capacity": rb.Capacity(data["power"], **terms),
    }[name]
    found = solved(benchmark, channels, problem, "joint")
    pair = (best, found) if problem._quantity.lower_is_better else (found, best)
    record(benchmark, SETTINGS[name].title.partition(",")[0], channels, "joint", *pair)
