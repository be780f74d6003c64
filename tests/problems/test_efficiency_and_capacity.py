import math

import numpy as np
import pytest
import scipy.special
import torch

import risbc_torch as rb

THETA = np.exp(1j * np.arange(12))


@pytest.mark.parametrize("cap", [1e-3, 1e9])
def test_one_user_spends_the_closed_form_power_or_the_cap(rayleigh, cap):
    channels = rayleigh(users=1)
    problem = rb.EnergyEfficiency(
        cap, 2, static_power="1 W", amplifier_efficiency=0.4, element_power="10 mW"
    )
    gain = channels.effective(THETA).abs().square().sum((1, 2)).cpu().numpy() / 2
    z = 0.4 * 1.12 * gain - 1
    power = np.minimum((z / scipy.special.lambertw(z / math.e).real - 1) / gain, cap)
    expected = np.log2(1 + power * gain) / (power / 0.4 + 1.12)
    scored = rb.evaluate(channels, problem, THETA)
    assert scored.feasible.all()
    np.testing.assert_allclose(scored.objective.cpu(), expected, rtol=1e-7)


def test_efficiency_under_a_tight_cap_is_the_sum_rate(rayleigh, engine):
    channels = rayleigh(users=3)
    efficient = rb.solve(channels, rb.EnergyEfficiency(0.1, 1, static_power=50))
    rate = rb.evaluate(channels, rb.SumRate(0.1, 1), efficient.theta).objective
    torch.testing.assert_close(50.1 * efficient.objective, rate, rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["joint", "random-ris"])
def test_efficiency_meets_demands_or_says_that_it_cannot(rayleigh, method):
    channels = rayleigh(antennas=4)
    free, bound, beyond = (
        rb.solve(channels, rb.EnergyEfficiency(100, 1, static_power=0.1, min_sinr=least), method)
        for least in (None, (0, 200), 1e9)
    )
    assert free.sinr.max() < 200
    assert (bound.status == rb.Status.CONVERGED).all()
    assert (bound.sinr[:, 1] / 200 - 1).abs().max() < 1e-3
    assert (bound.objective < free.objective).all()
    assert (beyond.status == rb.Status.NO_FEASIBLE_POINT).all()


@pytest.mark.parametrize("snr_db", [-20, 10, 160])
@pytest.mark.parametrize(("users", "antennas"), [(1, 3), (3, 5), (4, 2)])
def test_capacity_is_water_filling_and_no_less_than_the_sum_rate(rayleigh, users, antennas, snr_db):
    channels, power = rayleigh(users=users, antennas=antennas), 10 ** (snr_db / 10)
    scored = rb.evaluate(channels, rb.Capacity(power, 1), THETA)
    gains = torch.linalg.svdvals(channels.effective(THETA)).square()
    counts = torch.arange(1, gains.shape[1] + 1, device=gains.device)
    level = ((power + (1 / gains).cumsum(1)) / counts).amin(1, keepdim=True)
    snrs = (level * gains - 1).clamp(min=0)
    assert scored.feasible.all()
    torch.testing.assert_close(scored.sinr[:, : gains.shape[1]], snrs)
    torch.testing.assert_close(scored.objective, (1 + snrs).log2().sum(1))
    rate = rb.evaluate(channels, rb.SumRate(power, 1), THETA).objective
    assert (scored.objective >= rate * (1 - 1e-9)).all()


def test_capacity_of_given_streams_is_the_log_det(rayleigh):
    channels, streams = rayleigh(users=4), 0.2 * rayleigh(users=4, seed=5).direct
    noise = streams.real.new_tensor([1, 2, 0.5, 3])
    heard = channels.effective(THETA).conj() @ streams.mT / noise.sqrt()[:, None]
    expected = torch.linalg.det(torch.eye(4).to(heard) + heard @ heard.mH).real.log2()
    scored = rb.evaluate(channels, rb.Capacity(1, noise), THETA, streams)
    torch.testing.assert_close(scored.objective, expected)


def test_a_rank_one_link_carries_one_stream_at_160_db(rayleigh, engine):
    drawn = rayleigh(users=3, direct=None)
    channels = rb.Channels(drawn.bs_ris[:, :, :1] * drawn.bs_ris[:, :1], drawn.ris_user)
    solution = rb.solve(channels, rb.Capacity(1e16, 1))
    assert (solution.status == rb.Status.CONVERGED).all()
    gain = channels.effective(solution.theta).abs().square().sum((1, 2))
    torch.testing.assert_close(solution.objective, (1 + 1e16 * gain).log2())
