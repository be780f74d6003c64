import re

import numpy as np
import pandas as pd
import pytest

import risbc_torch as rb
from risbc_torch.cli.main import main
from risbc_torch.paper import studies as paper
from risbc_torch.paper.schemes import SCHEMES
from risbc_torch.studies.execution import compute
from risbc_torch.studies.presets import preset_tables

FIGURES = ["fig2", "table1", "fig3", "fig4", "fig5", "time"]


def small_tables(name):
    """The presets with fewer points, a smaller surface and less patience for fp."""
    tables = preset_tables(name)
    if tables["scenario"]["name"] == "paper-sinr":
        tables["scenario"] |= {"elements": 12, "antennas": 3}
    if name in ("paper-sinr", "paper-boundary"):
        tables["sweep"] = {"weight": [0.0, 0.4, 0.5]}
    if name == "paper-power":
        tables["sweep"] = {"power": ["0 dBm", "5 dBm"]}
    for method in tables["methods"]:
        if method["name"] == "fp" and name != "paper-equal-time":
            method["options"] = method.get("options", {}) | {"max_iterations": 12}
    return tables


def reproduce(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["reproduce", *map(str, arguments)])
    return stop.value.code


def test_a_stopped_run_resumes_and_writes_every_output(tmp_path, monkeypatch, capsys, device):
    monkeypatch.setattr(paper, "preset_tables", small_tables)
    out, budgets, calls = tmp_path / "new" / "paper", [], []
    arguments = ["--out", out, "--realizations", 3, "--device", device]

    def stop_once_among_the_timed_runs(channels, problem, method, **options):
        calls.append(method)
        if getattr(method, "time_budget", None):
            budgets.append(method.time_budget)
            if len(budgets) == 2:
                raise KeyboardInterrupt
        return rb.solve(channels, problem, method, **options)

    monkeypatch.setattr(compute, "solve", stop_once_among_the_timed_runs)
    assert reproduce(*arguments) == 130
    assert "resume" in capsys.readouterr().err
    calls.clear()
    assert reproduce(*arguments) == 0
    assert [type(method) for method in calls] == [rb.Fp, rb.Admm, rb.Joint, rb.Joint, rb.Joint]
    assert budgets[2] == budgets[1]

    tables = {stem: pd.read_csv(out / f"{stem}.csv") for stem in [*FIGURES, "claims"]}
    rates = tables["fig5"].set_index(["method", "power_dbm"])
    assert budgets[:2] == pytest.approx(rates.loc["admm", "seconds_per_realization"].tolist(), 1e-3)
    assert len(rates) == 9 * 2
    setting = rb.scenario("paper-sum-rate")
    direct = rb.solve(setting.draw(3), setting.problem(power="5 dBm"), "dft-ris")
    assert rates.loc[("dft-ris", 5), "sum_rate"] == pytest.approx(direct.objective.mean().item())
    last = tables["fig4"].groupby("method")["sum_rate"].last()
    np.testing.assert_allclose(last, rates.xs(0, level=1).loc[last.index, "sum_rate"], rtol=1e-3)
    assert tables["fig2"]["gap_percent"].min() >= -1e-6
    boundary = tables["fig3"].query("method == 'max-min'").set_index("weight")
    shares = boundary["sinr_1"] / (boundary["sinr_1"] + boundary["sinr_2"])
    np.testing.assert_allclose(shares, [0, 0.4, 0.5], atol=1e-6)
    assert f"{rb.scenario('paper-sinr').power:g} W in total" in SCHEMES["max-min"]
    stored = rb.load_results(out / "studies" / f"3-{device.type}" / "paper-sinr")
    solved = (stored["status"].sel(label="sdr") != rb.Status.NO_FEASIBLE_POINT).sum("realization")
    assert tables["table1"]["sdr"].tolist() == solved.values.tolist()
    assert tables["table1"]["paper_sdr"].tolist() == [1000, 868, 40]

    claims = tables["claims"].set_index("claim")
    assert claims.loc["ADMM solves every realization", "verdict"] == "agrees"
    assert claims.loc["It always converges (literal schedule)", "verdict"] == "disagrees"
    assert not claims["measured"].str.contains("nan").any()
    page = (out / "index.html").read_text(encoding="utf-8")
    assert all(measured in page for measured in claims["measured"])
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * len(FIGURES)
    for stem in FIGURES:
        assert (out / f"{stem}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{stem}.pdf").read_bytes().startswith(b"%PDF")
        assert (out / f"{stem}-curves.tex").read_text(encoding="utf-8").startswith(r"\begin{tab")
    curves = pd.read_csv(out / "fig5-curves.csv", index_col="Transmit power (dBm)")
    assert curves["DFT RIS"].to_dict() == rates.loc["dft-ris", "sum_rate"].to_dict()


def test_another_count_measures_its_own_times(tmp_path):
    folders = []

    def stop(study, folder, name):
        folders.append(folder)
        raise KeyboardInterrupt

    for count in (20, 1000):
        with pytest.raises(KeyboardInterrupt):
            paper.run_paper(tmp_path, count, "cpu", stop)
    assert folders[0] != folders[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--realizations", 0], "realizations must be"), (["--device", "tpu"], "device 'tpu'")],
)
def test_bad_arguments_leave_nothing_behind(tmp_path, capsys, arguments, message):
    assert reproduce("--out", tmp_path / "paper", *arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_other_peoples_files_are_not_overwritten(tmp_path, capsys):
    mine = tmp_path / "fig2.pdf"
    mine.write_text("mine")
    for out, message in ((tmp_path, "would be overwritten"), (mine, "is a file")):
        assert reproduce("--out", out) == 2
        assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [mine]
    assert mine.read_text() == "mine"
