"""Both engines reach the same mean objective."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import risbc_torch as rb


def sum_rate(data):
    return rb.SumRate(data["power"], data["noise"], data.get("weights"))


def weighted_sinr(data):
    return rb.WeightedSinr(data["power"], data["noise"], data.get("weights", (0.2, 0.8)))


def efficiency(data):
    costs = {name: float(data[name]) for name in ("static_power", "amplifier_efficiency")}
    return rb.EnergyEfficiency(data["power"], data["noise"], **costs)


REFERENCE_SETS = [
    ("weighted_sinr", "orthogonal", weighted_sinr),
    ("weighted_sinr_small", "orthogonal", weighted_sinr),
    ("weak_surface", "joint", sum_rate),
    ("sum_rate", "orthogonal", sum_rate),
    ("sum_rate", "joint", sum_rate),
    ("guo_fig4", "joint", sum_rate),
    ("similar_users", "joint", sum_rate),
    ("overloaded", "joint", sum_rate),
    ("yahya", "joint", sum_rate),
    ("one_bit", "joint", lambda data: replace(sum_rate(data), phase_bits=1)),
    ("objectives", "joint", lambda d: rb.MinPower(noise=d["noise"], min_sinr=d["min_sinr"])),
    ("objectives", "joint", lambda data: rb.MaxMinSinr(data["power"], data["noise"])),
    ("objectives", "joint", efficiency),
    ("objectives", "joint", lambda data: rb.Capacity(data["power"], data["noise"])),
]


def assert_engines_agree(channels, problem, method, **options):
    channels = channels.to("cpu")
    ours, theirs = (
        rb.solve(channels, problem, method, engine=name, **options)
        for name in ("compiled", "torch")
    )
    torch.testing.assert_close(ours.objective.mean(), theirs.objective.mean(), rtol=5e-4, atol=0)
    assert torch.equal(ours.status, theirs.status)
    scored = rb.evaluate(channels, problem, ours.theta, ours.precoders)
    assert scored.feasible.all()
    torch.testing.assert_close(ours.objective, scored.objective, rtol=1e-7, atol=0)
    torch.testing.assert_close(ours.sinr, scored.sinr)
    return ours, theirs


@pytest.mark.parametrize(("name", "method", "problem"), REFERENCE_SETS)
def test_on_the_reference_sets(data_folder, name, method, problem):
    path = data_folder / "reference" / f"{name}.npz"
    both = assert_engines_agree(rb.load_channels(path), problem(dict(np.load(path))), method)
    # The engines check at other intervals, and rounding lets another start win on a few draws.
    assert (both[0].iterations - both[1].iterations).abs().median() <= 4


@pytest.mark.parametrize("method", ["orthogonal", "joint"])
@pytest.mark.parametrize("noise", [1e4, 3, 1e-16])
def test_from_minus_40_to_160_db(rayleigh, method, noise):
    assert_engines_agree(rayleigh(12, 20, 5, 2), rb.SumRate(1, noise, (1, 1.5)), method)


@pytest.mark.parametrize("noise", [1e4, 3, 1e-16])
def test_lossy_elements_and_demands_from_minus_40_to_160_db(rayleigh, noise):
    channels = rayleigh(6, 20, 5, 2)
    assert_engines_agree(channels, rb.Capacity(1, noise, amplitude="practical"), "joint")
    assert_engines_agree(channels, rb.SumRate(1, noise, (1, 0.1), min_sinr=100 / noise), "joint")


def test_with_more_users_than_antennas_at_160_db(rayleigh):
    assert_engines_agree(rayleigh(8, 9, 2, 3), rb.SumRate(1, 1e-16), "joint")


@pytest.mark.parametrize("method", [rb.Orthogonal(seed=5), rb.Joint(seed=5, starts=7)], ids=str)
def test_on_cascaded_channels_and_from_a_warm_start(rayleigh, method):
    links, problem = rayleigh(8, 10, 3, 2), rb.SumRate(1, 3, unit_modulus=True)
    paths = links.ris_user.conj()[..., None] * links.bs_ris[:, None]
    channels = rb.Channels.from_cascaded(paths + paths.roll(1, 2).flip(1))
    assert_engines_agree(channels, problem, method)
    assert_engines_agree(channels, problem, method, warm_start=links.ris_user[:, 0])
    if method._name == "joint":
        lossy = rb.SumRate(1, 3, amplitude="practical", phase_bits=2)
        assert_engines_agree(channels, lossy, method, warm_start=links.ris_user[:, 0])


@pytest.mark.parametrize(
    "problem",
    [
        rb.SumRate(1, 3, phase_bits=5),
        rb.EnergyEfficiency(1, 3, static_power=0.2, phase_bits=2),
        rb.MinPower(noise=3, min_sinr=0.5, phase_bits=2),
        rb.Capacity(1, 3, phase_bits=2),
        rb.MaxMinSinr(1, 3, phase_bits=3, amplitude="practical"),
        rb.EnergyEfficiency(1, 3, static_power=0.2, min_sinr=0.1, phase_bits=2),
    ],
    ids=lambda problem: problem._name,
)
def test_on_a_grid(rayleigh, problem):
    assert_engines_agree(rayleigh(4, 10, 2, 3), problem, "joint")
