"""A study's objective over a swept parameter, and its distribution."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risbc_torch.model.errors import InputError
from risbc_torch.model.labelled import MISSING
from risbc_torch.model.scales import scaled
from risbc_torch.model.solution import Status
from risbc_torch.report.curves import (
    Curve,
    check_keys,
    chosen,
    draw_means,
    laid_out,
    quantity_title,
)
from risbc_torch.report.points import along_a_line, axis_title, is_numeric, shown, value_title
from risbc_torch.report.style import Style, add_strip, figure_of, make_style
from risbc_torch.report.tables import status_share, usable
from risbc_torch.studies.storage.dataset import Labels, sweep_names

_CDF_STEPS = 1000
_MAX_MARKERS = 15
_MAX_TICKS = 7


def plot_sweep(
    results: xr.Dataset,
    over: str | None = None,
    *,
    curves: str | None = None,
    panels: str | None = None,
    labels: Labels = None,
    confidence: float | None = 0.95,
    **style: Any,
) -> Figure:
    """The mean objective of each method over a swept parameter, as a Matplotlib figure.

    Args:
        results: from `run_study` or `load_results`, or a selection of them.
        over: the swept key on the x-axis. By default the numeric one with the most values.
        curves, panels: a swept key that gets a curve, or a panel, for each value. By default one
            other key becomes curves if that makes at most 8, and the rest become panels.
        labels: the methods to draw, in this order; a dict also gives them new labels.
        confidence: the level of the bands, or None for none.
        **style: `width` ("column", "page" or inches; by default a column for one panel),
            `font_size` (8 points), `title`, `xlabel`, `ylabel`, and `math=True` to draw what
            stands between dollar signs as mathematics.
    """
    results, quantity = chosen(results, labels)
    look = make_style(style)
    if over is None:
        free = [name for name in sweep_names(results) if name not in (curves, panels)]
        if not free:
            raise InputError("No swept key is left for the x-axis. Draw plot_cdf instead.")
        sizes = results.sizes
        over = max(free, key=lambda n: (sizes[n] > 1, is_numeric(results, n), sizes[n]))
    check_keys(results, over=over, curves=curves, panels=panels)
    results, over = along_a_line(results, over)
    with laid_out(results, look, over, curves, panels) as drawn:
        for panel, lines in drawn:
            x = _sweep_axis(panel, results, over, look)
            for cell, line in lines:
                rows = zip(cell["objective"].values, usable(cell), strict=True)
                samples = [row[kept] for row, kept in rows]
                line["markevery"] = -(-len(x) // _MAX_MARKERS)
                draw_means(panel, x, samples, quantity, confidence, line)
            panel.set_ylabel(quantity_title(quantity))
        _draw_shares(drawn, x)
    return figure_of(panel)


def plot_cdf(
    results: xr.Dataset,
    *,
    curves: str | None = None,
    panels: str | None = None,
    labels: Labels = None,
    **style: Any,
) -> Figure:
    """The distribution of each method's objective. The arguments are as in `plot_sweep`.

    A curve is the share of all computed draws that are solved with at most that objective, so it
    ends at the solved share.
    """
    results, quantity = chosen(results, labels)
    with laid_out(results, make_style(style), None, curves, panels) as drawn:
        failures = (~usable(results) & (results["status"].values != MISSING)).any()
        name = "Share solved and ≤ x" if failures else "CDF"
        for panel, lines in drawn:
            for index, (cell, line) in enumerate(lines):
                values = np.sort(cell["objective"].values[usable(cell)])
                computed = np.count_nonzero(cell["status"].values != MISSING)
                count = min(values.size, _CDF_STEPS)
                ranks = np.linspace(0, values.size - 1, count, dtype=int)
                panel.plot(
                    scaled(quantity, values[ranks]),
                    (ranks + 1) / max(1, computed),
                    drawstyle="steps-post",
                    markevery=slice(count * index // (6 * len(lines)), None, count // 6 + 1),
                    **line,
                )
            panel.set(xlabel=quantity_title(quantity), ylabel=name, ylim=(0, 1.02))
    return figure_of(panel)


def _sweep_axis(panel: Axes, results: xr.Dataset, name: str, style: Style) -> np.ndarray:
    """Set up the x-axis, and return where each value of the parameter lies on it."""
    values, unit = shown(results, name, results[name].values)
    panel.set_xlabel(style.text(axis_title(name, unit)))
    if not is_numeric(results, name):
        texts = [style.text(value_title(name, value)) for value in values]
        crowded = sum(map(len, texts)) > 24
        slant: Any = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        panel.set_xticks(range(len(texts)), texts, **slant)
        return np.arange(len(texts))
    steps = np.diff(values)
    if values[0] > 0 and values[-1] >= 100 * values[0] and steps[-1] >= 10 * steps[0]:
        panel.set_xscale("log")
    elif 1 < len(values) <= _MAX_TICKS and steps.min() >= 0.12 * steps.sum():
        panel.set_xticks(values)
    elif values.dtype.kind != "f":
        panel.locator_params(axis="x", integer=True)
    # A point at which every design failed is still part of the sweep.
    panel.update_datalim([(values[0], 0), (values[-1], 0)], updatey=False)
    return values


def _draw_shares(drawn: list[tuple[Axes, list[Curve]]], x: np.ndarray) -> None:
    """A strip above each panel for the share of infeasible draws, which the means leave out."""
    shares = [
        [100 * status_share(cell, Status.NO_FEASIBLE_POINT) for cell, _ in lines]
        for _, lines in drawn
    ]
    most = np.nan_to_num(shares).max()
    if not most:
        return
    for (panel, lines), values in zip(drawn, shares, strict=True):
        strip = add_strip(panel, "Infeasible\n(%)")
        for (_, line), share in zip(lines, values, strict=True):
            strip.plot(x, share, **line)
        strip.set_ylim(-0.12 * most, 1.12 * most)
