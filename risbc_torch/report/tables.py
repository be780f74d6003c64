"""Statistics of a study. Every realization is either used or counted under its status."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from risbc_torch.model.errors import unknown_name
from risbc_torch.model.labelled import MISSING, STATUS_NAMES
from risbc_torch.model.scales import to_decibels
from risbc_torch.model.solution import USABLE, Status
from risbc_torch.report.points import points
from risbc_torch.report.statistics import mean_interval, ratio_interval
from risbc_torch.studies.storage.dataset import quantity_of, sweep_names

PERCENTILES = (5, 50, 95)
_PAIRED_COLUMNS = (
    *("method", "baseline", "pairs", "left_out", "difference", "half_width", "better"),
    *("problem", "unit", "difference_db", "half_width_db"),
)


def usable(results: xr.Dataset) -> np.ndarray:
    """Which realizations have a valid design, in the shape of `status`."""
    return np.isin(results["status"].values, USABLE)


def status_counts(results: xr.Dataset) -> dict[str, int]:
    """The number of designs with each status. Omitted realizations are among the `missing`."""
    status = results["status"]
    counts = {name: int((status.values == code).sum()) for code, name in STATUS_NAMES.items()}
    curves = math.prod(size for axis, size in status.sizes.items() if axis != "realization")
    counts["missing"] = counts.pop("missing") + curves * omitted(results)
    return counts


def omitted(results: xr.Dataset) -> int:
    """The number of realizations that no method has begun and that the Dataset leaves out."""
    return int(results.attrs.get("omitted_realizations", 0))


def status_share(results: xr.Dataset, status: Status) -> np.ndarray:
    """The share of the computed realizations with this status, for each method and point."""
    codes = results["status"].transpose(..., "realization").values
    with np.errstate(invalid="ignore"):
        return (codes == status).sum(-1) / (codes != MISSING).sum(-1)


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
        quantity = quantity_of(cell["problem"].item())
        computed = cell["iterations"].values[status != MISSING]
        rows.append(
            {
                **place,
                "problem": cell["problem"].item(),
                "used": values.size,
                "mean": mean,
                "half_width": half_width,
                **{f"p{share}": mark for share, mark in zip(PERCENTILES, marks, strict=True)},
                **status_counts(cell),
                "mean_iterations": computed.mean() if computed.size else np.nan,
                "seconds": np.nansum(cell["seconds"].values),
                "infeasible_share": float(status_share(cell, Status.NO_FEASIBLE_POINT)),
                "unit": quantity.unit,
                "mean_db": to_decibels(mean, quantity.decibels) if quantity.decibels else np.nan,
                "unit_db": quantity.decibels,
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
    quantities = dict(zip(labels, map(quantity_of, results["problem"].values), strict=True))
    measures = {label: _measure(results.sel(label=label)) for label in labels}
    pairs = [(base, label) for base, label in pairs if measures[base] == measures[label]]
    names, rows = sweep_names(results), []
    for point in points(results, names):
        here = results[["objective", "status"]].sel(point)
        valid = np.where(usable(here), here["objective"].values, np.nan)
        objective = dict(zip(labels, valid, strict=True))
        for base, label in pairs:
            both = ~np.isnan(objective[label] - objective[base])
            ours, theirs, quantity = objective[label][both], objective[base][both], quantities[base]
            left_out = both.size - ours.size + omitted(results)
            wins = ours < theirs if quantity.lower_is_better else ours > theirs
            row = [*point.values(), label, base, ours.size, left_out]
            row += [*mean_interval(ours - theirs, level), wins.mean() if ours.size else np.nan]
            decibels = ratio_interval(ours, theirs, level) if quantity.decibels else [np.nan] * 2
            rows.append([*row, measures[base][0], quantity.unit, *decibels])
    return pd.DataFrame(rows, columns=[*names, *_PAIRED_COLUMNS])


def _measure(method: xr.Dataset) -> tuple[str, Any]:
    return method["problem"].item(), json.loads(method["settings"].item()).get("problem.weights")
