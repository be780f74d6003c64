"""Curves with confidence bands over each swept parameter, and CDFs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risbc_torch.report.points import axis_title, point_text, points, shown
from risbc_torch.report.statistics import mean_interval
from risbc_torch.report.style import add_legend, line_style, literal, new_figure
from risbc_torch.report.tables import usable
from risbc_torch.studies.dataset import MISSING, sweep_names

MAX_PANELS = 12
_CDF_STEPS = 1000
_QUANTITIES = {"sum-rate": "sum rate (bit/s/Hz)", "weighted-sinr": "weighted SINR (dB)"}


def figures(results: xr.Dataset, level: float = 0.95) -> Iterator[tuple[str, Figure]]:
    """All figures of a study, each with its file name. Objectives of two kinds never share one."""
    names, labels = sweep_names(results), results["label"].values.tolist()
    kinds = results["problem"].values
    for kind in dict.fromkeys(kinds.tolist()):
        group = results[["objective", "status"]].isel(label=np.flatnonzero(kinds == kind))
        styles = {label: line_style(labels.index(label)) for label in group["label"].values}
        for name in names:
            if results.sizes[name] > 1:
                yield f"{kind}-over-{name}", _curves(group, kind, name, styles, level)
        yield f"{kind}-cdf", _cdfs(group, kind, styles)


def _curves(
    group: xr.Dataset, kind: str, name: str, styles: dict[str, Any], level: float
) -> Figure:
    numeric = group[name].dtype.kind in "iuf"
    group = group.sortby(name) if numeric else group
    ticks, unit = shown(group, name, group[name].values)
    x = ticks if numeric else np.arange(len(ticks))
    others = [other for other in sweep_names(group) if other != name]
    figure, panels = _panels(group, others, f"Bands: {100 * level:g}% confidence of the mean.")
    for panel, here in panels:
        for label, style in styles.items():
            curve = here.sel(label=label)
            rows = zip(curve["objective"].values, usable(curve), strict=True)
            mean, half = np.array([mean_interval(row[kept], level) for row, kept in rows]).T
            low, high = _scaled(kind, mean - half), _scaled(kind, mean + half)
            panel.plot(x, _scaled(kind, mean), label=_legend(group, label), **style)
            panel.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
        if not numeric:
            panel.set_xticks(x, [literal(tick) for tick in ticks], rotation=30, ha="right")
        elif ticks.dtype.kind != "f":
            panel.locator_params(axis="x", integer=True)
        elif unit == "W" and ticks[-1] >= 100 * ticks[0]:
            panel.set_xscale("log")
        panel.set(xlabel=axis_title(name, unit), ylabel=f"Mean {_QUANTITIES[kind]}")
    add_legend(figure)
    return figure


def _cdfs(group: xr.Dataset, kind: str, styles: dict[str, Any]) -> Figure:
    figure, panels = _panels(group, sweep_names(group), "")
    for panel, here in panels:
        for index, (label, style) in enumerate(styles.items()):
            cell = here.sel(label=label)
            values = np.sort(cell["objective"].values[usable(cell)])
            ranks = (
                np.linspace(0, values.size - 1, min(values.size, _CDF_STEPS)).round().astype(int)
            )
            panel.plot(
                _scaled(kind, values[ranks]),
                (ranks + 1) / max(1, values.size),
                drawstyle="steps-post",
                # Markers of curves that coincide would hide each other without the offset.
                markevery=(0.15 * index / len(styles), 0.15) if values.size > 1 else None,
                label=_legend(group, label),
                **style,
            )
        quantity = _QUANTITIES[kind]
        panel.set(xlabel=quantity[0].upper() + quantity[1:], ylabel="CDF", ylim=(0, 1.02))
    add_legend(figure)
    return figure


def _panels(
    group: xr.Dataset, names: list[str], note: str
) -> tuple[Figure, list[tuple[Axes, xr.Dataset]]]:
    """A panel for each combination of `names`, or for an even selection if they are too many."""
    places = list(points(group, names))
    if len(places) > MAX_PANELS:
        note += f" Panels show {MAX_PANELS} of {len(places)} sweep points."
        places = [places[round(i)] for i in np.linspace(0, len(places) - 1, MAX_PANELS)]
    figure, axes = new_figure(len(places))
    figure.suptitle(note.strip(), fontsize="small")
    for panel, place in zip(axes, places, strict=True):
        panel.set_title(literal(point_text(group, place)), fontsize="medium")
    return figure, [(panel, group.sel(place)) for panel, place in zip(axes, places, strict=True)]


def _legend(group: xr.Dataset, label: str) -> str:
    """The label, and how many of the method's designs the figure leaves out."""
    method = group.sel(label=label)
    missing = int((method["status"] == MISSING).sum())
    counts = {"failed": int((~usable(method)).sum()) - missing, "missing": missing}
    left_out = ", ".join(f"{count} {cause}" for cause, count in counts.items() if count)
    return literal(f"{label} ({left_out} of {method['status'].size})" if left_out else str(label))


def _scaled(kind: str, values: np.ndarray) -> np.ndarray:
    if kind == "sum-rate":
        return values
    return 10 * np.log10(np.where(values > 0, values, np.nan))
