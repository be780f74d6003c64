"""The numbers behind each figure. A mean is over the solved draws, whose count stands beside it."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from risbc_torch.model.scales import to_decibels
from risbc_torch.model.status import Status
from risbc_torch.paper.schemes import SCHEMES
from risbc_torch.paper.studies import PaperResults
from risbc_torch.report.measures import usable
from risbc_torch.report.statistics import mean_interval
from risbc_torch.studies.storage.dataset import sweep_names

# The sweep points at which single numbers are quoted. Times are compared beside equal weights,
# because there SDR solves too few draws to have a mean.
EQUAL_WEIGHT = 0.5
TIMED_WEIGHT = 0.4
UNIT_POWER = 1e-3
# The paper's Table 1: of 1000 realizations, ADMM solved all, and SDR all but at these weights.
PAPER_REALIZATIONS = 1000
PAPER_SDR_SOLVED = {0.4: 868, 0.5: 40, 0.6: 873}

Measures = dict[str, Callable[[xr.Dataset], Any]]


def weighted_sinr(cell: xr.Dataset) -> xr.DataArray:
    """λ SINR₁ + (1 − λ) SINR₂, also for the methods that maximize the rate."""
    first, second = (cell["sinr"].isel(user=user, drop=True) for user in (0, 1))
    return cell["weight"] * first + (1 - cell["weight"]) * second


def dbm(watts: Any) -> Any:
    """Watts in dBm, free of the rounding that the way there and back leaves."""
    return np.round(to_decibels(watts, "dBm"), 9)


def _table(results: xr.Dataset, methods: Iterable[str], measures: Measures) -> pd.DataFrame:
    (axis,) = sweep_names(results)
    rows = []
    for method in methods:
        for point in results[axis].values:
            cell = results.sel({"label": method, axis: point})
            solved = usable(cell)
            row = {"method": method, axis: point, "realizations": solved.size}
            row["solved"] = int(solved.sum())
            row["converged"] = int((cell["status"] == Status.CONVERGED).sum())
            for name, measure in measures.items():
                row[name], row[f"{name}_half_width"] = mean_interval(measure(cell).values[solved])
            row["median_iterations"] = float(cell["iterations"].median())
            row["seconds_per_realization"] = float(cell["seconds"].mean())
            rows.append(row)
    return pd.DataFrame(rows)


def _methods(results: xr.Dataset, *without: str) -> list[str]:
    return [name for name in SCHEMES if name in results["label"] and name not in without]


def relaxation_table(results: PaperResults) -> pd.DataFrame:
    """Fig. 2: the weighted SINR, and how far each draw lies below its own bound."""
    bound = results.sinr["upper_bound"].sel(label="bound", drop=True)

    def gap(cell: xr.Dataset) -> xr.DataArray:
        return 100 * (1 - cell["objective"] / bound.sel(weight=cell["weight"]))

    measures: Measures = {"weighted_sinr": weighted_sinr, "gap_percent": gap}
    bounds = _table(results.sinr, ["bound"], {"weighted_sinr": lambda cell: cell["upper_bound"]})
    parts = [
        _table(results.sinr, ["admm", "sdr", "orthogonal"], measures),
        _table(results.literal, ["admm-literal"], measures),
        bounds,
    ]
    return pd.concat(parts, ignore_index=True)


def solved_table(results: PaperResults) -> pd.DataFrame:
    """Table 1: solved counts by weight, beside the paper's."""
    counts = _table(results.sinr, ["admm", "sdr", "orthogonal"], {})
    table = counts.pivot(index=["weight", "realizations"], columns="method", values="solved")
    table = table[["admm", "sdr", "orthogonal"]].rename_axis(columns=None).reset_index()
    return table.assign(
        paper_realizations=PAPER_REALIZATIONS,
        paper_admm=PAPER_REALIZATIONS,
        paper_sdr=[PAPER_SDR_SOLVED.get(weight, PAPER_REALIZATIONS) for weight in table["weight"]],
    )


def region_table(results: PaperResults) -> pd.DataFrame:
    """Fig. 3: each user's mean SINR, by weight."""
    measures: Measures = {
        "sinr_1": lambda cell: cell["sinr"].isel(user=0),
        "sinr_2": lambda cell: cell["sinr"].isel(user=1),
        "weighted_sinr": weighted_sinr,
    }
    parts = [
        _table(study, _methods(study, "sdr", "bound"), measures)
        for study in (results.sinr, results.boundary)
    ]
    return pd.concat(parts, ignore_index=True)


def iteration_table(results: PaperResults) -> pd.DataFrame:
    """Fig. 4: the sum rate after each iteration, until a method's last draw has stopped."""
    rows = []
    for method in _methods(results.iterations):
        cell = results.iterations.sel(label=method)
        solved = usable(cell)
        # orthogonal's iterates have no precoders, so its trace leaves out their interference.
        name = "history_model_objective" if method == "orthogonal" else "history_objective"
        traces = cell[name].values[solved, : int(cell["iterations"].max())]
        steps = cell["iterations"].values[solved]
        for iteration, values in enumerate(traces.T, 1):
            running = int((steps >= iteration).sum())
            rows.append([method, iteration, solved.sum(), running, *mean_interval(values)])
    columns = ["method", "iteration", "solved", "running", "sum_rate", "sum_rate_half_width"]
    return pd.DataFrame(rows, columns=columns)


def power_table(results: PaperResults) -> pd.DataFrame:
    """Fig. 5: the sum rate, by transmit power."""

    table = _table(results.power, _methods(results.power), {"sum_rate": _objective})
    return table.assign(power=dbm(table["power"])).rename(columns={"power": "power_dbm"})


def time_table(results: PaperResults) -> pd.DataFrame:
    """Quality against time: every method at one weight, and at unit power."""
    studies = [
        ("weighted-sinr", results.sinr.sel(weight=[TIMED_WEIGHT]), weighted_sinr),
        ("weighted-sinr", results.literal.sel(weight=[TIMED_WEIGHT]), weighted_sinr),
        ("sum-rate", results.power.sel(power=[UNIT_POWER], method="nearest"), _objective),
    ]
    parts = [
        _table(study, _methods(study, "bound"), {"quality": measure}).assign(measure=name)
        for name, study, measure in studies
    ]
    table = pd.concat(parts, ignore_index=True).drop(columns=["weight", "power"])
    return table[["measure", *table.columns.drop("measure")]]


def _objective(cell: xr.Dataset) -> xr.DataArray:
    return cell["objective"]
