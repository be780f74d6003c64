"""The views of one design."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.report.beam_pattern import beam_pattern

SIGHT = {"bs_ris_factor_db": math.inf, "ris_user_factor_db": math.inf, "direct_link": False}


def names(figure):
    return [panel.get_ylabel() for panel in figure.axes]


def test_the_views_show_the_design():
    setting = rb.scenario("jiang", elements=26, antennas=3, users=2)
    channels = setting.draw(3, seed=4, first=7)
    solution = rb.solve(channels, setting.problem(power="50 dBm"), history=True)
    figure = rb.plot_design(solution, channels, realization=1, scenario=setting, seed=4, first=7)
    assert names(figure) == ["Row", "Reflected power (dB)", "SINR (dB)", "Sum rate (bit/s/Hz)"]
    grid = figure.axes[0].images[0].get_array()
    assert grid.shape == (3, 10)
    np.testing.assert_allclose(np.exp(1j * np.radians(grid.compressed())), solution.theta[1], 1e-3)
    tops = [bar.get_y() + bar.get_height() for bar in figure.axes[2].patches]
    np.testing.assert_allclose(tops, 10 * solution.sinr[1].log10())
    with pytest.raises(rb.InputError, match="seed= and first="):
        rb.plot_design(solution, channels, scenario=setting)


@pytest.mark.parametrize("array", [{}, {"ris_columns": 1}, {"ris_orientation": 60.0}])
def test_the_pattern_towards_each_user_is_what_that_user_receives(array):
    setting = rb.scenario("jiang", elements=30, antennas=2, **SIGHT, **array)
    channels = setting.draw(1, seed=1)
    rng = np.random.default_rng(0)
    theta, precoders = np.exp(6j * rng.random(30)), rng.normal(size=(3, 2)) + 0j
    pattern = beam_pattern(theta, precoders, channels, setting, 1, 0)
    received = abs(np.vecdot(channels.effective(theta)[0].numpy(), precoders)) ** 2
    path_gains = channels.ris_user[0, :, 0].abs().numpy() ** 2
    for user, power in enumerate(pattern.power):
        # Linear interpolation errs by step² / 8 times the curvature, at most (πN)² times the peak.
        error = (np.radians(0.25) * np.pi * 30) ** 2 / 8 * power.max()
        towards = np.interp(pattern.users[user], pattern.angles, power)
        assert towards == pytest.approx(received[user] / path_gains[user], abs=error)


def test_without_geometry_there_is_no_pattern_and_amplitudes_appear_where_they_matter():
    setting = rb.scenario("paper-sum-rate")
    channels = setting.draw(2)
    theta = torch.tensor([[math.nan], [1.5]]).expand(2, 10)
    scored = rb.evaluate(channels, setting.problem(), theta)
    figure = rb.plot_design(scored, channels, scenario=setting)
    assert names(figure) == ["Phase (degrees)", "Amplitude", "SINR (dB)"]
    assert figure.axes[1].lines[0].get_ydata().tolist() == [1.5] * 10
    assert figure.axes[2].get_title() == "NO_FEASIBLE_POINT"
    for arguments, message in (
        ({"realization": 0}, "no design to draw"),
        ({"realization": 2}, "from 0 to 1"),
        ({"channels": channels[:1]}, "that they were made for"),
        ({"scenario": "paper-sum-rate"}, "what rb.scenario"),
    ):
        with pytest.raises(rb.InputError, match=message):
            rb.plot_design(scored, **arguments)


@pytest.mark.parametrize("streams", [1, 4])
def test_a_design_may_have_fewer_or_more_beams_than_rows(streams):
    model = rb.scenario("jiang", elements=10, antennas=4, users=3)
    channels, users = model.draw(1), min(streams, 3)
    problem = rb.CustomProblem(lambda link: link.power, power=1, noise=1e-11, streams=streams)
    precoders = torch.eye(4, dtype=torch.complex128)[None, :streams] / 2
    design = rb.evaluate(channels, problem, torch.ones(10), precoders)
    _, pattern, bars = rb.plot_design(design, channels, scenario=model).axes
    assert pattern.get_legend_handles_labels()[1][:-1] == [f"User {k}" for k in range(users)]
    tops = [bar.get_y() + bar.get_height() for bar in bars.patches]
    np.testing.assert_allclose(tops, 10 * design.sinr[0].log10())
    with pytest.raises(rb.InputError, match="one number per element"):
        rb.plot_design(replace(design, theta=design.theta.view(1, 2, 5)))
