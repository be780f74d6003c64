import math

import numpy as np
import pytest
import scipy.stats

import risbc_torch as rb
from risbc_torch.report.statistics import mean_interval
from risbc_torch.streaming.draws import Draws
from risbc_torch.streaming.link_budget import link_budget


def test_snrs_in_closed_form_without_the_invalid_realization(device):
    f = np.full((3, 25, 4), 0.1)
    f[1, 0, 0] = math.nan
    channels = rb.Channels(f, np.full((2, 25), 0.1j), np.full((2, 4), 0.5)).to(device)
    budget = link_budget(channels, rb.SumRate(10, (1, 0.1)))
    np.testing.assert_allclose(budget.direct_db, [10, 20])
    np.testing.assert_allclose(budget.random_db, [-10, 0], atol=1e-12)
    np.testing.assert_allclose(budget.aligned_db - budget.random_db, 10 * math.log10(25))
    assert (budget.realizations, budget.warnings) == (2, [])


@pytest.mark.parametrize("name", ["paper-sinr", "paper-sum-rate"])
@pytest.mark.parametrize("settings", [{}, {"path_loss": "literal"}, {"elements": 3, "power": 5}])
def test_the_papers_scenarios_raise_no_warning(device, name, settings):
    model = rb.scenario(name, **settings)
    draws = Draws(model, 20, seed=0)
    assert link_budget(draws.read(0, 20).to(device), model.problem(), draws.scenario).warnings == []


@pytest.mark.parametrize("name", ["weighted_sinr", "weighted_sinr_small", "sum_rate", "guo_fig4"])
def test_the_reference_files_raise_no_warning(reference, name):
    channels, arrays = reference(name)
    assert link_budget(channels, rb.SumRate(arrays["power"], arrays["noise"])).warnings == []


@pytest.mark.parametrize(
    ("settings", "arguments", "phrase"),
    [
        ({"path_loss": "none"}, {}, "path loss left out"),
        ({"bs_ris_exponent": 4, "direct_exponent": 7}, {}, "counted twice"),
        ({"bs_ris_exponent": 4, "ris_user_exponent": 4}, {}, "weaker than the direct link"),
        ({"bs_ris_exponent": 0, "ris_user_exponent": 0}, {}, "stronger than the direct link"),
        ({}, {"power": 1000}, "for milliwatts write 1000mW"),
        ({}, {"power": 1e-4, "noise": 2e-12}, "watts and milliwatts"),
        ({}, {"noise": 4e-30}, "below the thermal noise"),
    ],
)
def test_mixed_units_are_warned_of(device, settings, arguments, phrase):
    model = rb.scenario("paper-sum-rate", **settings)
    budget = link_budget(model.draw(50, device=device), model.problem(**arguments))
    assert any(phrase in warning for warning in budget.warnings)


def test_cascaded_channels_have_the_budget_of_their_factors(rayleigh):
    channels, problem = rayleigh(), rb.SumRate(1, 1)
    cascaded = channels.ris_user.conj()[..., None] * channels.bs_ris[:, None]
    same = rb.Channels.from_cascaded(cascaded, channels.direct.conj())
    assert link_budget(same, problem).lines() == link_budget(channels, problem).lines()


@pytest.mark.parametrize(
    ("gain", "noise", "cause"),
    [
        (1e-5, 1e-11, None),
        (1, 1, None),
        (1e-3, 1, None),
        (1, 1e-11, "high SNR"),
        (1e-10, 1e-11, "low SNR"),
    ],
)
def test_with_no_power_the_warnings_follow_what_the_targets_need(gain, noise, cause):
    channels = rb.Channels(np.full((4, 1), gain), np.full((1, 4), 0.5))
    budget = link_budget(channels, rb.MinPower(noise=noise, min_sinr=10))
    np.testing.assert_allclose(budget.random_db, 10 * math.log10(gain**2 / noise), atol=1e-12)
    assert "with 1 W on one user" in budget.lines()[0]
    assert list(budget.causes) == [cause] * bool(cause)
    assert all("The targets need" in warning for warning in budget.warnings)


def test_the_interval_is_students():
    values = np.array([1.0, 4.0, 2.5, 7.0])
    mean, half_width = mean_interval(values, 0.9)
    expected = scipy.stats.ttest_1samp(values, 0).confidence_interval(0.9)
    assert (mean - half_width, mean + half_width) == pytest.approx(tuple(expected))
    np.testing.assert_equal(mean_interval(values[:1]), (1, math.nan))
    np.testing.assert_equal(mean_interval(values[:0]), (math.nan, math.nan))
