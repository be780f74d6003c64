import pytest
import torch

import risbc_torch as rb
from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.tensors import inner, norm2
from risbc_torch.precoding.separate_budgets import best_with_separate_budgets
from risbc_torch.precoding.wmmse import wmmse
from risbc_torch.precoding.zero_forcing import greedy_users
from tests.objectives import (
    best_precoders,
    meets_demands,
    objective,
    weights_of,
    zero_forcing,
)

WEIGHTS = (1.0, 0.6, 0.8, 0.5, 0.9)


def gradient(effective, problem, precoders):
    precoders = precoders.clone().requires_grad_()
    objective(problem, sinr(effective, precoders)).sum().backward()
    return precoders.grad


def test_zero_forcing_nulls_interference_at_full_power(rayleigh):
    effective = 1e8 * rayleigh(antennas=5, users=3).direct
    precoders = zero_forcing(effective, rb.WeightedSinr(1, 1))
    expected = 1 / (3 * torch.linalg.inv(effective.conj() @ effective.mT).diagonal(0, 1, 2).real)
    torch.testing.assert_close(sinr(effective, precoders), expected, rtol=1e-9, atol=0)


def test_greedy_choice_leaves_out_a_user_in_anothers_shadow(device):
    rows = [[[10, 0, 0], [9, 0.1, 0], [0, 0, 5]]]
    effective = torch.tensor(rows, dtype=torch.complex128, device=device)
    assert greedy_users(
        effective, effective.real.new_ones(3), torch.log1p, shared=True
    ).tolist() == [[True, False, True]]


@pytest.mark.parametrize("snr_db", [-20, 10, 40])
@pytest.mark.parametrize(("users", "antennas"), [(1, 3), (3, 4), (5, 3)])
def test_wmmse_ends_at_a_stationary_point(rayleigh, users, antennas, snr_db):
    effective = 10 ** (snr_db / 20) * rayleigh(count=12, antennas=antennas, users=users).direct
    problem = rb.SumRate(1, 1, WEIGHTS[:users])
    found = wmmse(effective, weights_of(problem, effective))
    assert found.converged.all()
    point = found.precoders.flatten(1)
    slope = gradient(effective, problem, found.precoders).flatten(1)
    torch.testing.assert_close(norm2(point), torch.ones_like(point.real[:, 0]))
    tangent = slope - inner(point, slope).real[:, None] * point
    assert (norm2(tangent) / norm2(slope)).sqrt().max() < 1e-4


def test_wmmse_shares_power_by_weight_at_high_snr(rayleigh):
    effective = 1e8 * rayleigh(antennas=4, users=3).direct
    found = wmmse(effective, effective.real.new_tensor([3, 2, 1]))
    assert found.converged.all()
    expected = effective.real.new_tensor([3, 2, 1]).expand(6, 3) / 6
    torch.testing.assert_close(norm2(found.precoders), expected, rtol=1e-6, atol=0)


def test_wmmse_serves_as_many_users_as_antennas_at_high_snr(rayleigh):
    effective = 1e8 * rayleigh(antennas=3, users=5).direct
    sinrs = sinr(effective, wmmse(effective, effective.real.new_ones(5)).precoders)
    assert (sinrs > 1e12).sum(-1).tolist() == [3] * 6


@pytest.mark.parametrize("snr_db", [-20, 10, 30])
@pytest.mark.parametrize(("users", "antennas"), [(3, 4), (5, 3)])
def test_separate_budgets_end_at_a_kkt_point(rayleigh, users, antennas, snr_db):
    effective = 10 ** (snr_db / 20) * rayleigh(count=12, antennas=antennas, users=users).direct
    problem = rb.WeightedSinr(1, 1, WEIGHTS[:users])
    found = best_with_separate_budgets(effective, weights_of(problem, effective))
    assert found.converged.all()
    spent = users * norm2(found.precoders)
    assert spent.max() <= 1 + 1e-12
    slope = gradient(effective, problem, found.precoders)
    multiplier = users * inner(found.precoders, slope).real.clamp(min=0) * (spent > 1 - 1e-6)
    residual = norm2(slope - multiplier[..., None] * found.precoders).sum(-1)
    assert (residual / norm2(slope).sum(-1)).sqrt().max() < 1e-3


@pytest.mark.parametrize("snr_db", [-20, 20, 160])
@pytest.mark.parametrize("kind", [rb.WeightedSinr, rb.SumRate])
def test_best_beats_zero_forcing_and_any_single_user(rayleigh, kind, snr_db):
    effective = 10 ** (snr_db / 20) * rayleigh(count=20, antennas=4, users=3).direct
    problem = kind(1, 1, WEIGHTS[:3])
    found = objective(problem, sinr(effective, best_precoders(effective, problem)))
    alone = torch.diag_embed(norm2(effective) / (3 if kind is rb.WeightedSinr else 1))
    forced = objective(problem, sinr(effective, zero_forcing(effective, problem)))
    assert torch.all(found >= objective(problem, alone).amax(-1) * (1 - 1e-7))
    assert torch.all(found >= forced * (1 - 1e-7))


@pytest.mark.parametrize("kind", [rb.WeightedSinr, rb.SumRate])
def test_zero_weights_and_absent_channels_stay_finite(rayleigh, kind):
    effective = 3 * rayleigh(count=3, antennas=4, users=3).direct
    effective[1, 0] = 0
    effective[2] = 0
    problem = kind(1, 1, (1, 0, 0))
    sinrs = sinr(effective, best_precoders(effective, problem))
    share = 1 / 3 if kind is rb.WeightedSinr else 1.0
    torch.testing.assert_close(sinrs[:, 0], share * norm2(effective[:, 0]))
    assert sinrs.isfinite().all()


def test_demands_at_very_high_snr_get_no_less_than_zero_forcing(rayleigh):
    effective = 1e8 * rayleigh(count=40, antennas=4).direct
    problem = rb.SumRate(1, 1, (1, 0.1), min_sinr=4e15)
    found, forced = (
        sinr(effective, precode(effective, problem)) for precode in (best_precoders, zero_forcing)
    )
    reachable = meets_demands(problem, forced)
    assert reachable.sum() > 30
    assert meets_demands(problem, found)[reachable].all()
    assert (objective(problem, found) - objective(problem, forced))[reachable].min() > -1e-6
