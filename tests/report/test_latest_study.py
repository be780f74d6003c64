"""A study that was stopped and then cut down, in one folder."""

import json
import shutil

import pandas as pd
import pytest
import xarray as xr

import risbc_torch as rb

FIRST = {
    "realizations": 12,
    "scenario": {"name": "paper-sum-rate", "elements": 6, "antennas": 3},
    "sweep": {"power": ["0 dBm", "10 dBm", "20 dBm"], "users": [2, 3]},
    "methods": ["dft-ris", "random-ris", "no-ris"],
}
SECOND = FIRST | {
    "realizations": 4,
    "sweep": {"power": [10**-2.5, 1e-3, 1e-2], "users": [2]},
    "methods": ["no-ris", "dft-ris"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("study")
    rb.run_study(FIRST, path, shard="1/2")
    rb.run_study(SECOND, path)
    return path


@pytest.fixture
def shown(report, folder, tmp_path, capsys):
    def run(*flags, folder=folder):
        assert report(folder, "--no-figures", "--out", tmp_path, *flags) == 0
        return pd.read_csv(tmp_path / "summary.csv"), capsys.readouterr().out

    return run


def test_a_report_shows_the_latest_study_and_names_the_rest(shown):
    summary, text = shown()
    assert summary["method"].tolist() == ["no-ris", "dft-ris"] * 3
    assert summary["power"].unique().tolist() == pytest.approx(SECOND["sweep"]["power"])
    assert set(summary["used"]) == {4}
    assert "Unfinished" not in text
    assert "'random-ris'; power = 0.1 W; users = 3; realizations 4 to 5. Add --all" in text
    assert shown("--without", "random-ris", "--at", "users=2")[0].equals(summary)


def test_a_flag_shows_all_that_the_folder_holds(shown):
    summary, text = shown("--all")
    assert (len(summary), summary["used"].max()) == (3 * 4 * 2, 6)
    assert "Unfinished" in text
    assert "beyond the latest study" in text


@pytest.mark.parametrize(
    ("flags", "rows"),
    [(["--label", "random-ris"], 8), (["--baseline", "random-ris"], 24), (["--at", "users=3"], 12)],
)
def test_what_only_an_earlier_study_had_can_still_be_named(shown, flags, rows):
    assert len(shown(*flags)[0]) == rows


def test_python_has_both_views(folder):
    xr.testing.assert_identical(rb.load_results(folder, latest=True), rb.run_study(SECOND, folder))
    assert rb.load_results(folder)["sinr"].shape == (3, 4, 2, 6, 3)


def test_a_manifest_that_does_not_know_the_latest_study_learns_it(shown, folder, tmp_path):
    old = shutil.copytree(folder, tmp_path / "old")
    manifest = json.loads((old / "manifest.json").read_text(encoding="utf-8"))
    del manifest["latest"]
    (old / "manifest.json").write_text(json.dumps(manifest), encoding="utf-8")
    assert len(shown(folder=old)[0]) == 24
    rb.run_study(SECOND, old)
    assert len(shown(folder=old)[0]) == 6
