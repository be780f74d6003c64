import pytest
import torch

import risbc_torch as rb
from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.tensors import norm2
from risbc_torch.precoding.separate_budgets import best_with_separate_budgets
from risbc_torch.precoding.wmmse import wmmse
from tests.objectives import (
    best_precoders,
    objective,
    weights_of,
    zero_forcing,
)

SNRS_DB = [-20, 0, 15, 60, 160]


def score(effective, problem, precoders):
    return objective(problem, sinr(effective, precoders))


@pytest.mark.parametrize("snr_db", SNRS_DB)
@pytest.mark.parametrize("antennas", [1, 2, 5])
@pytest.mark.parametrize(
    ("kind", "local"), [(rb.WeightedSinr, best_with_separate_budgets), (rb.SumRate, wmmse)]
)
def test_search_and_local_iteration_agree(rayleigh, kind, local, antennas, snr_db):
    effective = 10 ** (snr_db / 20) * (rayleigh(count=30, antennas=antennas).direct + 0.7)
    problem = kind(1, 1, (1.0, 0.6))
    precoders = best_precoders(effective, problem)
    spent = norm2(precoders)
    assert torch.all((2 * spent if kind is rb.WeightedSinr else spent.sum(-1)) <= 1 + 1e-12)
    found = local(effective, weights_of(problem, effective)).precoders
    ratio = score(effective, problem, found) / score(effective, problem, precoders)
    assert ratio.max() <= 1 + 1e-9
    assert ratio.median() >= 1 - 1e-7


def test_high_snr_optimum_is_a_corner_of_the_arcs(rayleigh):
    effective = 1e8 * (rayleigh(count=50, antennas=4).direct + 0.5)
    problem = rb.WeightedSinr(1, 1, (0.3, 0.7))
    alone = norm2(effective) * effective.real.new_tensor(problem.weights) / 2
    both = score(effective, problem, zero_forcing(effective, problem))
    assert torch.any(both > alone.amax(-1))
    assert torch.any(both < alone.amax(-1))
    found = score(effective, problem, best_precoders(effective, problem))
    torch.testing.assert_close(found, torch.maximum(both, alone.amax(-1)), rtol=1e-9, atol=0)


def test_orthogonal_users_get_water_filling(device):
    effective = torch.tensor([[[2, 0, 0], [0, 1j, 0]]], dtype=torch.complex128, device=device)
    powers = norm2(best_precoders(effective, rb.SumRate(1, 1)))
    assert powers[0].tolist() == pytest.approx([0.875, 0.125], abs=1e-6)


@pytest.mark.parametrize("kind", [rb.WeightedSinr, rb.SumRate])
def test_parallel_and_absent_channels(rayleigh, kind):
    effective = 5 * rayleigh(count=3).direct
    effective[0, 1] = 0.5j * effective[0, 0]
    effective[1, 1] = 0
    effective[2] = 0
    sinrs = sinr(effective, best_precoders(effective, kind(1, 1)))
    share = 0.5 if kind is rb.WeightedSinr else 1.0
    torch.testing.assert_close(sinrs[:, 0], share * norm2(effective[:, 0]))
    assert sinrs[:, 1].max() < 1e-9
