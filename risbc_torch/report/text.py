"""The tables of a study as plain text, with what is missing and what failed."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from risbc_torch.report.points import point_text, value_text
from risbc_torch.report.tables import PERCENTILES, cells
from risbc_torch.studies.dataset import MISSING, STATUS_NAMES, sweep_names

_UNITS = {"sum-rate": "Sum rate in bit/s/Hz", "weighted-sinr": "Weighted SINR, linear"}
_MAX_GAP_LINES = 12
_MAX_RANGES = 3


def summary_text(results: xr.Dataset, summary: pd.DataFrame, level: float) -> str:
    """One table for each objective. A status that never occurs gets no column."""
    counts = [name for name in summary if name in STATUS_NAMES.values()]
    counts = [name for name in counts if name == "converged" or summary[name].any()]
    columns = ["method", "used", "mean", "half_width", *(f"p{p}" for p in PERCENTILES), *counts]
    blocks = [
        f"{_UNITS[str(kind)]}\n{_table(results, rows, [*columns, 'seconds'], level)}"
        for kind, rows in summary.groupby("problem", sort=False)
    ]
    failed = int(summary[["no_feasible_point", "invalid_input"]].to_numpy().sum())
    if failed:
        blocks.append(
            f"{failed} designs failed (no_feasible_point or invalid_input). They are counted "
            "above and are in no mean, percentile or curve, so those rows describe only the "
            "realizations that were solved."
        )
    return "\n\n".join(blocks)


def paired_text(results: xr.Dataset, paired: pd.DataFrame, level: float) -> str:
    """Each method against the first baseline it has."""
    rows = paired.drop_duplicates([*sweep_names(results), "method"])
    columns = [name for name in rows if name not in sweep_names(results)]
    heading = "Paired differences, method less baseline (better: the share of pairs above zero)"
    return f"{heading}\n{_table(results, rows, columns, level)}"


def missing_text(results: xr.Dataset) -> str | None:
    """What an unfinished study lacks, or None if it is complete."""
    absent = int((results["status"] == MISSING).sum())
    if not absent:
        return None
    lines = []
    for place, cell in cells(results[["objective", "status"]]):
        lacking = np.concatenate([[False], cell["status"].values == MISSING, [False]])
        ranges = np.flatnonzero(np.diff(lacking)).reshape(-1, 2)
        if len(ranges):
            spans = [f"{first} to {stop - 1}" for first, stop in ranges[:_MAX_RANGES]]
            more = f" and {len(ranges) - _MAX_RANGES} more ranges" * (len(ranges) > _MAX_RANGES)
            label, where = place.pop("method"), point_text(results, place)
            name = f"{label} at {where}" if where else label
            lines.append(f"  {name}: realizations {', '.join(spans)}{more}")
    if len(lines) > _MAX_GAP_LINES:
        lines[_MAX_GAP_LINES:] = [f"  and {len(lines) - _MAX_GAP_LINES} more rows of the table"]
    damaged = results.attrs["damaged_chunks"]
    cause = f" Damaged chunks: {damaged}." if damaged else ""
    heading = f"Unfinished: {absent} of {results['status'].size} designs are missing.{cause}"
    return "\n".join([f"{heading} Run the study again to compute them.", *lines])


def provenance_text(results: xr.Dataset) -> str | None:
    """Every version and device that has a chunk in the study."""
    notes = results.attrs
    versions = f"risbc_torch {notes['risbc_torch']} and torch {notes['torch']}"
    return f"Computed with {versions} on {notes['device']}." if notes["device"] else None


def _table(results: xr.Dataset, rows: pd.DataFrame, columns: list[Any], level: float) -> str:
    texts = [
        [name, *(value_text(results, name, v) for v in rows[name])] for name in sweep_names(results)
    ]
    for name in columns:
        heading = f"{100 * level:g}% CI" if name == "half_width" else name
        texts.append([heading, *(_entry(name, value) for value in rows[name])])
    widths = [max(map(len, column)) for column in texts]
    sides = ["<" if column[0] in ("method", "baseline") else ">" for column in texts]
    return "\n".join(
        "  ".join(
            f"{text:{side}{width}}" for text, side, width in zip(row, sides, widths, strict=True)
        )
        for row in zip(*texts, strict=True)
    )


def _entry(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    forms = {"half_width": "+/-{:.2g}", "seconds": "{:.2f}", "better": "{:.1%}"}
    return forms.get(name, "{:#.5g}").format(value).removesuffix(".")
