"""Statistics of a study. Every realization is either used or counted under its status."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from risbc_torch.model.errors import unknown_name
from risbc_torch.model.solution import Status
from risbc_torch.report.points import points
from risbc_torch.report.statistics import mean_interval
from risbc_torch.studies.dataset import MISSING, STATUS_NAMES, sweep_names

PERCENTILES = (5, 50, 95)
# The others break a condition of the problem or the method, so their objective is no result.
USABLE = (int(Status.CONVERGED), int(Status.ITERATION_LIMIT))


def usable(results: xr.Dataset) -> np.ndarray:
    """Which realizations have a valid design, in the shape of `status`."""
    return np.isin(results["status"].values, USABLE)


def cells(results: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """Each method at each sweep point: its coordinates and its realizations."""
    for point in points(results, sweep_names(results)):
        for label in results["label"].values.tolist():
            yield point | {"method": label}, results.sel(point | {"label": label})


def summary_table(results: xr.Dataset, level: float = 0.95) -> pd.DataFrame:
    """A row per sweep point and method: the objective over the `used` realizations, and counts."""
    rows = []
    for place, cell in cells(results):
        status, values = cell["status"].values, cell["objective"].values[usable(cell)]
        mean, half_width = mean_interval(values, level)
        marks = np.percentile(values, PERCENTILES) if values.size else [np.nan] * len(PERCENTILES)
        counts = {name: int((status == code).sum()) for code, name in STATUS_NAMES.items()}
        counts["missing"] = counts.pop("missing")
        computed = cell["iterations"].values[status != MISSING]
        rows.append(
            {
                **place,
                "problem": cell["problem"].item(),
                "used": values.size,
                "mean": mean,
                "half_width": half_width,
                **{f"p{share}": mark for share, mark in zip(PERCENTILES, marks, strict=True)},
                **counts,
                "mean_iterations": computed.mean() if computed.size else np.nan,
                "seconds": np.nansum(cell["seconds"].values),
            }
        )
    return pd.DataFrame(rows)


def paired_table(
    results: xr.Dataset, baseline: str | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Method less baseline on the same draws, over the `pairs` that both solved.

    Without `baseline`, every method is the baseline of those after it. Methods whose objectives
    differ in kind or weights are not compared.
    """
    labels = results["label"].values.tolist()
    if baseline is not None and baseline not in labels:
        raise unknown_name("baseline", baseline, labels)
    pairs = list(itertools.combinations(labels, 2))
    if baseline is not None:
        pairs = [(baseline, label) for label in labels if label != baseline]
    measures = {label: _measure(results.sel(label=label)) for label in labels}
    pairs = [(base, label) for base, label in pairs if measures[base] == measures[label]]
    names, rows = sweep_names(results), []
    for point in points(results, names):
        here = results[["objective", "status"]].sel(point)
        valid = np.where(usable(here), here["objective"].values, np.nan)
        objective = dict(zip(labels, valid, strict=True))
        for base, label in pairs:
            gain = objective[label] - objective[base]
            gain = gain[~np.isnan(gain)]
            left_out = results.sizes["realization"] - gain.size
            better = (gain > 0).mean() if gain.size else np.nan
            interval = mean_interval(gain, level)
            rows.append([*point.values(), label, base, gain.size, left_out, *interval, better])
    columns = ["method", "baseline", "pairs", "left_out", "difference", "half_width", "better"]
    return pd.DataFrame(rows, columns=[*names, *columns])


def _measure(method: xr.Dataset) -> tuple[str, Any]:
    return method["problem"].item(), json.loads(method["settings"].item()).get("problem.weights")
