"""Tables, figures and exports of a study with failed and missing realizations."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.stats
import torch
import xarray as xr

import risbc_torch as rb
from risbc_torch.report import tables
from risbc_torch.report.csv_file import write_csv
from risbc_torch.report.export import export
from risbc_torch.report.looks import line_style
from risbc_torch.report.style import save_figure

AWKWARD = r"=cmd $\frac{$ [bold]"


def flawed(channels, problem):
    """Of its 10 realizations, two break the modulus limit and one is NaN."""
    theta = torch.ones(len(channels), 6, dtype=torch.complex128, device=channels.device)
    theta[:2], theta[2] = 100, torch.nan
    return theta


@pytest.fixture(scope="module")
def folder(tmp_path_factory, device):
    """The first half of a study of 20 realizations."""
    study = {
        "realizations": 20,
        "designs": True,
        "scenario": {"name": "paper-sum-rate", "elements": 6, "antennas": 3},
        "sweep": {"power": ["10 dBm", "0 dBm"]},
        "methods": [
            "dft-ris",
            {"name": "no-ris", "label": "_sinr", "problem": {"objective": "weighted-sinr"}},
        ],
    }
    path = tmp_path_factory.mktemp("study")
    with pytest.warns(UserWarning, match="violates the constraint modulus"):
        rb.run_study(study, path, methods={AWKWARD: flawed}, shard="1/2", device=device)
    return path


@pytest.fixture(scope="module")
def results(folder):
    return rb.load_results(folder)


def test_failures_are_counted_and_not_averaged(results):
    row = tables.summary_table(results, 0.9).iloc[2]
    values = results["objective"].values[2, 0, 3:10]
    counts = ["used", "converged", "no_feasible_point", "invalid_input", "missing"]
    assert (row["method"], row[counts].tolist()) == (AWKWARD, [7, 7, 2, 1, 10])
    low, high = scipy.stats.t.interval(0.9, 6, values.mean(), scipy.stats.sem(values))
    assert (row["mean"], row["half_width"]) == pytest.approx((values.mean(), (high - low) / 2))
    assert (row["p50"], row["infeasible_share"]) == (np.median(values), 0.2)


def test_differences_are_paired_and_only_between_like_objectives(results):
    table = tables.paired_table(results)
    assert set(zip(table["method"], table["baseline"], strict=True)) == {(AWKWARD, "dft-ris")}
    ours, _, theirs = results["objective"].values[:, 0, 3:10]
    low, high = scipy.stats.ttest_rel(theirs, ours).confidence_interval()
    row = table.iloc[0]
    assert (row["pairs"], row["left_out"], row["better"]) == (7, 13, (theirs > ours).mean())
    assert (row["difference"], row["half_width"]) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )
    assert tables.paired_table(results, AWKWARD)["difference"][0] == -row["difference"]


def test_curves_show_the_means_and_say_what_is_left_out(results):
    figure = rb.plot_sweep(results, labels=["dft-ris", AWKWARD])
    (panel,) = figure.axes
    x, y = panel.lines[0].get_data()
    assert (panel.get_xlabel(), x.tolist()) == ("Transmit power (dBm)", [0, 10])
    np.testing.assert_allclose(y, results["objective"].values[0, ::-1, :10].mean(1))
    legend = figure.legends[0].texts[1].get_text().replace("\n", " ")
    assert legend.endswith("(20% infeasible, 10% invalid, 50% missing)")
    assert [line.get_ydata().tolist() for line in panel.child_axes[0].lines] == [[0, 0], [20, 20]]
    x, y = rb.plot_cdf(results, labels="_sinr").axes[0].lines[1].get_data()
    np.testing.assert_allclose(10 ** (x / 10), np.sort(results["objective"].values[1, 0, :10]))
    np.testing.assert_allclose(y, np.arange(1, 11) / 10)


def test_the_command_reports_an_unfinished_study(report, folder, results, tmp_path, capsys):
    exports = [
        part for kind in ("csv", "nc", "mat") for part in ("--export", tmp_path / f"a.{kind}")
    ]
    assert report(folder, "--out", tmp_path, *exports) == 0
    text = capsys.readouterr().out
    assert "60 of 120 designs are missing" in text
    assert f"{AWKWARD} at power = 0 dBm: realizations 10 to 19" in text
    assert "6 designs failed" in text
    for kind, start in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        assert [path.read_bytes()[:4] for path in tmp_path.glob(f"*.{kind}")] == [start] * 4
    assert pd.read_csv(tmp_path / "summary.csv")["method"][2] == f"'{AWKWARD}"

    rows = pd.read_csv(tmp_path / "a.csv")
    by_point = results["objective"].values.swapaxes(0, 1).ravel()
    np.testing.assert_allclose(rows["objective"], by_point, rtol=1e-13)
    assert rows["status"].value_counts()[["missing", "invalid_input"]].tolist() == [60, 2]
    with xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as stored:
        np.testing.assert_array_equal(stored["theta_real"], results["theta"].real)
        np.testing.assert_array_equal(stored["precoders_imag"], results["precoders"].imag)
        xr.testing.assert_equal(stored["status"], results["status"])
    matlab = scipy.io.loadmat(tmp_path / "a.mat", simplify_cells=True)
    np.testing.assert_array_equal(matlab["theta"], results["theta"])
    assert matlab["label"].tolist() == results["label"].values.tolist()
    assert matlab["dimensions"]["sinr"].tolist() == ["label", "power", "realization", "user"]


def test_labels_are_chosen_ordered_and_renamed_everywhere(report, folder, results, tmp_path):
    flags = ["--label", AWKWARD, "--label", "dft-ris", "--rename", f"{AWKWARD}=N=6", "--at"]
    flags += ["power=0dBm", "--baseline", AWKWARD, "--export", tmp_path / "all.csv"]
    assert report(folder, "--out", tmp_path, "--no-figures", *flags) == 0
    summary, paired, rows = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("summary", "differences", "all")
    )
    assert summary["method"].tolist() == rows["method"].unique().tolist() == ["N=6", "dft-ris"]
    assert summary["mean"][1] == pytest.approx(results["objective"][0, 1].mean().item())
    assert paired["baseline"].tolist() == ["N=6"]
    renamed = rb.load_results(folder, labels={"_sinr": "b", "dft-ris": "a"})
    assert renamed["quantity"].to_series().to_dict() == {"b": "Weighted SINR", "a": "Sum rate"}
    np.testing.assert_array_equal(renamed["sinr"], results["sinr"][[1, 0]])


@pytest.mark.parametrize("name", ["all.csv", "all.nc", "all.mat", "figure.png", "figure.pdf"])
def test_a_write_that_fails_names_the_file_and_keeps_the_old_one(results, tmp_path, name):
    """A limit on the size of files fails a write halfway, as a full disk does."""
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / name, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    write = partial(export, results)
    if name.startswith("figure"):
        write = partial(save_figure, rb.plot_sweep(results, labels="dft-ris"))
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(OSError, match=name):
            write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.parametrize("shards", [[], [2, 5]])
def test_memory_follows_what_is_stored(report, tmp_path, capsys, shards):
    count = 10**8
    study = {"realizations": count, "scenario": "paper-sum-rate", "methods": ["no-ris", "dft-ris"]}
    rb.run_study(study, tmp_path, shard=f"1/{2 * count}")
    for shard in shards:
        rb.run_study(study, tmp_path, shard=f"{shard}/{count // 3}")
    exports = [f"--export={tmp_path / name}" for name in ("a.csv", "a.nc", "a.mat")]
    tracemalloc.start()
    code, (_, peak) = report(tmp_path, "--no-figures", *exports), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert code == 0
    assert peak < count / 2
    text, stored = capsys.readouterr().out, [3, 4, 5, 12, 13, 14][: 3 * len(shards)]
    assert f"{2 * (count - len(stored))} of {2 * count} designs are missing" in text
    assert ("0 to 2, 6 to 11, 15 to 99999999" if shards else "0 to 99999999") in text
    results = rb.load_results(tmp_path)
    assert results["realization"].values.tolist() == stored
    legend = rb.plot_cdf(results).legends[0].texts[0].get_text()
    assert legend == f"no-ris ({'>99' if shards else 100}% missing)"
    if shards:
        setting = rb.scenario("paper-sum-rate")
        direct = rb.solve(setting.draw(3, first=12), setting.problem(), "dft-ris").objective
        np.testing.assert_allclose(results["objective"][1, 3:], direct)


def test_running_out_of_memory_gets_advice_that_applies(report, folder, capsys, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(tables, "summary_table", exhausted)
    assert report(folder) == 1
    assert "fewer methods at a time with --label" in capsys.readouterr().err


def test_a_study_with_nothing_computed_yet(report, tmp_path, capsys):
    study = {"realizations": 1, "scenario": "paper-sinr", "methods": ["no-ris", "dft-ris"]}
    rb.run_study(study | {"sweep": {"ris_position": [[1, 2], [3, 4]]}}, tmp_path, shard="1/2")
    assert report(tmp_path) == 0
    output = capsys.readouterr()
    assert "4 of 4 designs are missing" in output.out
    assert output.err == ""


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--baseline", "dft"], "Did you mean 'dft-ris'"),
        (["--confidence", "95"], "between 0 and 1"),
        (["--export", "all.xlsx"], "End the name in"),
        (["--label", "dft"], "Did you mean 'dft-ris'"),
        (["--label", "dft-ris", "--without", "dft-ris"], "No label is chosen"),
        (["--rename", "dft-ris"], "Write OLD=NEW"),
        (["--rename", "dft-ris=_sinr"], "Two methods would be called '_sinr'"),
        (["--rename", "dft-ris="], "one line of printable text"),
        (["--at", "power=5"], "10 dBm, 0 dBm"),
        (["--curves", "powr"], "Did you mean 'power'"),
        (["--over", "power", "--curves", "power"], "as over and curves"),
        (["--width", "wide"], "column, page, or from 2 to 20"),
        (["--font-size", "nan"], "from 4 to 24"),
        (["--ylabel", "Rate"], "names one objective"),
        (["--math"], "as mathematics"),
    ],
)
def test_mistakes_are_messages(report, folder, capsys, flags, message):
    assert report(folder, *flags) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "report").exists()


def test_a_folder_without_a_study(report, tmp_path, capsys):
    assert report(tmp_path) == 2
    assert "holds no study" in capsys.readouterr().err


def test_csv_text_stays_text_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "t.csv", pd.DataFrame({"@a": ["-x", " =1", 'λ,"'], "b": [-1.5, 0.1, 2]}))
    expected = '\'@a,b\n\'-x,-1.5\n\' =1,0.1\n"λ,""",2.0\n'
    assert (tmp_path / "t.csv").read_text(encoding="utf-8") == expected


def test_curves_differ_without_colour():
    styles = [line_style(index) for index in range(55)]
    assert len({(style["linestyle"], style["marker"]) for style in styles}) == 55
