"""Reports take each objective's name, unit and direction from the objective."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import risbc_torch as rb
from risbc_torch.report.statistics import ratio_interval

NAMES = {
    "min-power": "Transmit power (dBm)",
    "max-min-sinr": "Minimum SINR (dB)",
    "energy-efficiency": "Energy efficiency (bit/J/Hz)",
    "capacity": "Capacity (bit/s/Hz)",
}


def test_power_is_averaged_in_watts_and_shown_in_dbm_and_lower_wins(report, tmp_path, capsys):
    study = {
        "realizations": 12,
        "scenario": "paper-sum-rate",
        "problem": {"objective": "min-power", "power": "0 dBm"},
        "sweep": {"min_sinr": ["0 dB", "6 dB"]},
        "methods": ["no-ris", "joint"],
    }
    results = rb.run_study(study, tmp_path)
    feasible = results["status"] == rb.Status.CONVERGED
    watts = results["objective"].where(feasible).mean("realization").values
    dbm, lost = 10 * np.log10(1e3 * watts), 1 - feasible.mean("realization").values
    assert lost[0, 0] == 0 < lost[0, 1] < 1
    assert report(tmp_path, "--no-figures") == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Transmit power in dBm, lower is better")
    cells = lines[4].split()
    assert (cells[2], cells[6]) == ("no-ris", f"{lost[0, 1]:.1%}")
    assert cells[4] == f"{dbm[0, 1]:.2f}"

    summary, paired = (
        pd.read_csv(tmp_path / "report" / f"{n}.csv") for n in ("summary", "differences")
    )
    np.testing.assert_allclose(summary[["mean", "mean_db"]].T, [watts.T.ravel(), dbm.T.ravel()])
    assert set(summary["unit"] + summary["unit_db"]) == {"WdBm"}
    assert paired["better"].tolist() == [1, 1]
    assert paired["difference_db"][0] == pytest.approx(dbm[1, 0] - dbm[0, 0])
    assert results["lower_is_better"].all()

    (panel,) = rb.plot_sweep(results).axes
    np.testing.assert_allclose([line.get_ydata() for line in panel.lines], dbm)
    np.testing.assert_allclose(panel.child_axes[0].lines[0].get_ydata(), 100 * lost[0])


@pytest.mark.parametrize("objective", NAMES)
def test_a_design_is_named_by_its_objective(objective):
    needs = {"min-power": {"min_sinr": 2}, "energy-efficiency": {"static_power": 1e-3}}
    setting = rb.scenario("paper-sum-rate")
    problem = setting.problem(objective, **needs.get(objective, {}))
    solution = rb.solve(setting.draw(1), problem, history=True)
    *_, sinr, trace = rb.plot_design(solution).axes
    assert trace.get_ylabel().replace("\n", " ") == NAMES[objective]
    assert sinr.get_xlabel() == ("Stream" if objective == "capacity" else "User")
    shown = float(repr(solution).splitlines()[1].partition(":")[2].split()[0])
    assert trace.lines[0].get_ydata()[-1] == pytest.approx(shown, rel=1e-3, abs=1e-3)


def test_the_interval_of_a_ratio_covers_the_truth_as_often_as_it_says():
    rng, trials = np.random.default_rng(0), 1000
    shared = rng.exponential(size=(trials, 200))
    ours, theirs = (scale * shared * rng.uniform(0.5, 1.5, shared.shape) for scale in (2, 1))
    ratio, half = np.transpose(
        [ratio_interval(*pair, 0.9) for pair in zip(ours, theirs, strict=True)]
    )
    covered = (abs(ratio - 10 * np.log10(2)) <= half).mean()
    assert covered == pytest.approx(0.9, abs=4 * np.sqrt(0.9 * 0.1 / trials))


def test_solved_picks_the_results_in_the_dataset_and_in_every_export(report, tmp_path):
    problem = {"objective": "min-power", "power": "0 dBm", "min_sinr": "6 dB"}
    study = {"realizations": 24, "scenario": "paper-sum-rate", "problem": problem}
    results = rb.run_study(study | {"methods": ["no-ris"]}, tmp_path, shard="1/2")
    setting = rb.scenario("paper-sum-rate")
    solution = rb.solve(setting.draw(12), setting.problem(**problem), "no-ris")
    solved = (solution.status == rb.Status.CONVERGED).tolist()
    assert 0 < sum(solved) < 12
    assert solution.solved.tolist() == solution.to_dataframe()["solved"].tolist() == solved
    exports = [f"--export={tmp_path / name}" for name in ("a.csv", "a.nc", "a.mat")]
    assert report(tmp_path, "--no-figures", *exports) == 0
    mean = pytest.approx(pd.read_csv(tmp_path / "report" / "summary.csv")["mean"].item())
    for stored in (results, xr.load_dataset(tmp_path / "a.nc"), pd.read_csv(tmp_path / "a.csv")):
        assert stored["solved"].dtype == bool
        assert stored["solved"].values.ravel().tolist() == solved + [False] * 12
        assert float(stored["objective"].where(stored["solved"]).mean()) == mean
    assert ("solved", (1, 24), "logical") in scipy.io.whosmat(tmp_path / "a.mat")
