"""Outage and the users' rates, against counts made by hand."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import risbc_torch as rb

NAN = np.nan
FAILED, INVALID, MISSING = rb.Status.NO_FEASIBLE_POINT, rb.Status.INVALID_INPUT, -1
POWER = {"problem": "min-power", "quantity": "Transmit power", "unit": "W", "lower_is_better": True}
SINR = {"problem": "max-min-sinr", "quantity": "Minimum SINR", "unit": ""}
RATE = {"problem": "sum-rate", "quantity": "Sum rate", "unit": "bit/s/Hz"}


def shares(figure):
    return figure.axes[0].lines[0].get_ydata().tolist()


def test_failed_draws_are_outages_and_missing_ones_are_not_counted(made_up):
    objective = [[[-3, -1, 9, NAN, NAN], [-3, -2, 0, 1, 2], [NAN] * 5]]
    status = [[[0, 1, FAILED, INVALID, MISSING], [0] * 5, [MISSING] * 5]]
    results = made_up(objective, status)
    figure = rb.plot_outage(results, -2, confidence=0.9)
    np.testing.assert_array_equal(shares(figure), [3 / 4, 1 / 5, NAN])
    np.testing.assert_array_equal(shares(rb.plot_outage(results, None)), [2 / 4, 0, NAN])
    interval = scipy.stats.binomtest(3, 4).proportion_ci(0.9, "exact")
    table = rb.figure_table(figure)
    assert (table["mine low"][0], table["mine high"][0]) == pytest.approx(tuple(interval))
    assert figure.axes[0].get_yscale() == "log"


@pytest.mark.parametrize(
    ("described", "threshold", "share", "words"),
    [
        (POWER, "30 dBm", 3 / 5, "Transmit power > 30 dBm"),
        (POWER, "5000 mW", 2 / 5, "Transmit power > 36.99 dBm"),
        (POWER, 0.001, 1, "Transmit power > 0 dBm"),
        (SINR, "10 dB", 3 / 5, "Minimum SINR < 10 dB"),
        (SINR, "−3dB", 1 / 5, "Minimum SINR < −3 dB"),
        (SINR, np.array(100), 4 / 5, "Minimum SINR < 20 dB"),
        (RATE, "3 bps/Hz", 3 / 5, "Sum rate < 3 bit/s/Hz"),
        (RATE, " 2 ", 2 / 5, "Sum rate < 2 bit/s/Hz"),
        ({}, "3 bit/s per $", 3 / 5, r"Margin < 3 bit/s per \$"),
        ({"unit": "dB"}, "3 dB", 3 / 5, "Margin < 3 dB"),
    ],
)
def test_a_threshold_has_a_unit_and_a_direction(made_up, described, threshold, share, words):
    figure = rb.plot_outage(made_up([[[0.1, 1, 2, 10, 100]]], **described), threshold)
    assert shares(figure) == [share]
    assert figure.axes[0].get_ylabel().replace("\n", " ") == f"Outage ({words})"


@pytest.mark.parametrize(
    ("described", "threshold", "message"),
    [
        (RATE, "3 dB", "such as '3 bit/s/Hz'"),
        (RATE, NAN, "one finite number"),
        (RATE, [1, 2], "one finite number"),
        (RATE, True, "one finite number"),
        (SINR, "3 dBm", "such as '3 dB'"),
        (POWER, -10, "as in '-10 dBm'"),
        (POWER, "3 dB", "W, mW, dBm or dBW"),
    ],
)
def test_a_threshold_that_does_not_fit_is_refused(made_up, described, threshold, message):
    with pytest.raises(rb.InputError, match=message):
        rb.plot_outage(made_up([[[1, 2]]], **described), threshold)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("threshold", "zeros"), [(1.5, [1]), (0, [0, 1, 2])])
def test_zero_is_a_gap_with_an_arrow_and_never_a_point(made_up, threshold, zeros):
    figure = rb.plot_outage(made_up([[np.arange(50) + s for s in (1, 2, 0)]]), threshold)
    figure.draw_without_rendering()
    (panel,) = figure.axes
    curve, arrows, _ = panel.lines
    placed = np.isfinite(curve.get_transform().transform(curve.get_xydata())).all(1)
    assert np.flatnonzero(~placed).tolist() == arrows.get_xdata().tolist() == zeros
    assert figure.legends[0].texts[-1].get_text() == "No outage in 50 draws"
    assert panel.get_ylim()[0] < 1 / 50
    assert rb.figure_table(figure)["mine"][zeros].tolist() == [0] * len(zeros)


@pytest.fixture(scope="module")
def uneven(made_up):
    """One method serves two of three users and the other one. At each level one draw has failed."""
    rates = np.full((2, 2, 4, 3), NAN)
    rates[0, :, :, :2] = [[1, 5], [2, 6], [3, 10], [9, 9]]
    rates[1, :, :, 0] = [1, 2, 6, 9]
    labels = ("two", "one")
    return made_up(rates[..., 0], [0, 0, 0, FAILED], 2**rates - 1, labels, quantity=labels)


def test_each_user_has_a_rate_and_absent_users_have_none(uneven):
    table = rb.figure_table(rb.plot_sweep(uneven, rates="each", confidence=None))
    means = {"two, user 0": 2, "two, user 1": 7, "one, user 0": 3}
    assert table.iloc[0, 1:4].to_dict() == pytest.approx(means)
    summary = rb.summarize(uneven.sel(level=0), rates="each")
    assert summary[["user", "method"]].values.tolist() == [[0, "two"], [0, "one"], [1, "two"]]
    np.testing.assert_allclose(summary[["mean", "used"]], [[2, 3], [3, 3], [7, 3]])
    over_users = rb.plot_outage(uneven.sel(level=0), 2, "user", rates="each")
    outage = rb.figure_table(over_users)[["two", "one"]]
    np.testing.assert_array_equal(outage, [[2 / 4, 2 / 4], [1 / 4, NAN]])
    panels = rb.plot_cdf(uneven.sel(level=0), rates="each", panels="user").axes
    assert [panel.get_title() for panel in panels] == ["User 0", "User 1"]
    second = rb.plot_sweep(uneven.sel(label="two", user=1), rates="each")
    assert shares(second) == pytest.approx([7, 7])


def test_pooled_rates_are_one_distribution_with_an_interval_over_draws(uneven):
    table = rb.figure_table(rb.plot_cdf(uneven.sel(level=0), rates="pooled"))
    np.testing.assert_allclose(table["two x"], [1, 2, 3, 5, 6, 10])
    np.testing.assert_allclose(table["two"], np.arange(1, 7) / 8)
    np.testing.assert_allclose(table["one"].dropna(), np.arange(1, 4) / 4)
    row = rb.summarize(uneven, rates="pooled").iloc[0]
    low, high = scipy.stats.t.interval(0.95, 2, 4.5, scipy.stats.sem([3, 4, 6.5]))
    assert row[["mean", "half_width", "p50"]].tolist() == pytest.approx([4.5, (high - low) / 2, 4])
    # 10 dB is 3.46 bit/s/Hz.
    assert shares(rb.plot_outage(uneven, "10 dB", rates="pooled")) == [5 / 8] * 2


def test_the_command_counts_users_who_miss_their_target(report, tmp_path, capsys):
    """Least power puts each SINR on its target, so only infeasible draws are in outage there."""
    study = {
        "realizations": 24,
        "scenario": "paper-sum-rate",
        "problem": {"objective": "min-power", "min_sinr": "6 dB"},
        "sweep": {"power": ["0 dBm", "30 dBm"]},
        "methods": ["no-ris"],
    }
    results = rb.run_study(study, tmp_path)
    failed = (~results["solved"]).mean("realization").values[0]
    assert failed[0] > 0 == failed[1]
    out = tmp_path / "report"
    assert report(tmp_path, "--outage", "6 parsec") == report(tmp_path, "--rates", "all") == 2
    assert not out.exists()
    assert report(tmp_path, "--rates", "pooled", "--outage", "6dB") == 0
    assert "Outage (Rate per user < 2.3165 bit/s/Hz)" in capsys.readouterr().out
    name = "pooled-rate-per-user"
    figures = {f"{name}-{kind}" for kind in ("over-power", "outage-over-power", "cdf")}
    assert {path.stem for path in out.glob("*.pdf")} == figures
    assert {path.stem for path in out.glob("*.tex")} == figures
    np.testing.assert_allclose(pd.read_csv(out / f"{name}-outage.csv")["outage"], failed)
    np.testing.assert_allclose(pd.read_csv(out / f"{name}-outage-over-power.csv")["no-ris"], failed)
    assert report(tmp_path, "--no-figures", "--outage", "none") == 0
    np.testing.assert_allclose(pd.read_csv(out / "min-power-outage.csv")["outage"], failed)
    for file, rates in (("summary.csv", None), (f"{name}-summary.csv", "pooled")):
        expected = rb.summarize(results, rates=rates).to_csv(index=False, lineterminator="\n")
        assert (out / file).read_text(encoding="utf-8") == expected
