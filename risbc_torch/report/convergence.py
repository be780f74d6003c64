"""The objective over the iterations, for a study or for solutions."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risbc_torch.model.errors import InputError
from risbc_torch.model.labelled import MISSING
from risbc_torch.model.scales import scaled
from risbc_torch.model.solution import Solution
from risbc_torch.model.status import USABLE
from risbc_torch.model.units import Quantity
from risbc_torch.report.curves import (
    Curve,
    chosen,
    draw_curve,
    draw_means,
    explain_if_empty,
    laid_out,
    quantity_title,
)
from risbc_torch.report.drawn import Meaning, headings
from risbc_torch.report.looks import method_looks
from risbc_torch.report.measures import usable
from risbc_torch.report.statistics import check_level
from risbc_torch.report.style import Style, figure_of
from risbc_torch.report.user_axes import UserAxes, style_for
from risbc_torch.studies.storage.dataset import Labels, label_names

# The true objective, and for a method whose iterates have no precoders, that of its model.
TRACES = ("history_objective", "history_model_objective")
_LINEAR_UP_TO = 60


def plot_convergence(
    results: xr.Dataset | Solution | dict[str, Solution],
    *,
    curves: str | None = None,
    panels: str | None = None,
    labels: Labels = None,
    confidence: float | None = 0.95,
    ax: UserAxes = None,
    **style: Any,
) -> Figure:
    """The mean objective after each iteration. A realization that has stopped keeps its value.

    Where the returned designs differ from the last iterates, as after rounding to a grid of phases,
    a filled marker shows their mean.

    Args:
        results: a study in which some methods have `history`, or a `Solution` with one, or a dict
            of such solutions by label.
        curves, panels, labels, confidence, ax, **style: as in `plot_sweep`.

    Returns:
        The Matplotlib figure. `figure_table` gives its numbers.

    Example:
        >>> setting = rb.scenario("paper-sum-rate")
        >>> method = rb.Fp(max_iterations=5)
        >>> solution = rb.solve(setting.draw(2), setting.problem(), method, history=True)
        >>> rb.plot_convergence({"FP": solution}).axes[0].get_xlabel()
        'Iteration'
    """
    look = style_for(ax, style)
    check_level(confidence, "confidence")
    if isinstance(results, Solution):
        results = {results.method: results}
    if isinstance(results, dict):
        return _of_solutions(results, labels, confidence, look)
    traced = traced_labels(results)
    if not traced:
        raise InputError(
            "The results hold no history. Set history = true for a method of the study, and load "
            "them with extras=True."
        )
    results, quantity, looks = chosen(results, traced if labels is None else labels)
    with laid_out(_untraced_as_missing(results), looks, look, None, curves, panels) as drawn:
        for panel, lines in drawn:
            draw_traces(panel, lines, quantity, confidence)
    return figure_of(panel)


def traced_labels(results: Any) -> list[str]:
    """The methods of a study that have a trace of their objective."""
    if not isinstance(results, xr.Dataset) or "label" not in results.coords:
        raise InputError(
            f"Pass a study's Dataset or a Solution, not this {type(results).__name__}."
        )
    labels = np.atleast_1d(results["label"].values).tolist()
    if "label" not in results.dims:
        return labels if has_trace(results) else []
    return [label for label in labels if has_trace(results.sel(label=label))]


def _untraced_as_missing(results: xr.Dataset) -> xr.Dataset:
    """For the legend to count the designs that lack a trace where their method has some."""
    traces = results[[name for name in TRACES if name in results]]
    traced = traces.isel(iteration=-1).notnull().to_dataarray().any("variable")
    lacking = ~traced & traced.any(set(traced.dims) - {"label"}) & results["status"].isin(USABLE)
    return results.assign(status=results["status"].where(~lacking, MISSING))


def _of_solutions(
    solutions: dict[str, Solution], labels: Labels, confidence: float | None, style: Style
) -> Figure:
    names = label_names(list(solutions), labels)
    for label in names:
        if not getattr(solutions[label], "history", None):
            raise InputError(
                f"{label!r} has no history. Pass what solve(..., history=True) returns."
            )
    quantity, *others = {solutions[label].quantity for label in names}
    if others:
        raise InputError("The solutions have different objectives. Draw each kind on its own.")
    looks = dict(zip(solutions, method_looks(list(solutions)), strict=True))
    lines = []
    for label, name in names.items():
        line = looks[label].line(style.font_size) | {"label": style.text(name)}
        lines.append(Curve(solutions[label].to_dataset(), line, Meaning(name)))
    with style.figure() as panels:
        draw_traces(panels[0], lines, quantity, confidence)
        explain_if_empty(panels[0], lines)
        style.legend(panels)
    return figure_of(panels[0])


def has_trace(results: xr.Dataset) -> bool:
    """Whether some realization has a trace of its objective."""
    return _trace_name(results) is not None


def _trace_name(cell: xr.Dataset) -> str | None:
    return next((name for name in TRACES if name in cell and cell[name].notnull().any()), None)


def draw_traces(
    panel: Axes, lines: list[Curve], quantity: Quantity, confidence: float | None
) -> None:
    """Draw each curve's mean trace over its usable designs, until the last of them stops."""
    apart = False
    for index, curve in enumerate(lines):
        cell, name = curve.results, _trace_name(curve.results)
        if name is None or not (kept := usable(cell) & ~np.isnan(cell[name].values[:, -1])).any():
            draw_curve(panel, curve, [], [])
            continue
        traces = cell[name].values[kept].T
        # A user's trace may have more steps than its method counts, as when it holds the start.
        moving = np.flatnonzero((traces != traces[-1]).any(1)).max(initial=-1) + 2
        traces = traces[: max(moving, cell["iterations"].values[kept].max())]
        # Markers of curves that coincide would hide each other without the offset.
        step = (0.15 * index / len(lines), 0.15) if len(traces) > 2 else None
        trace = curve if name == TRACES[0] else _with_suffix(curve, ", without interference")
        x = 1 + np.arange(len(traces))
        draw_means(panel, trace, x, list(traces), quantity, confidence, markevery=step)
        returned = cell["objective"].values[kept].mean()
        if not np.isclose(returned, traces[-1].mean(), rtol=1e-3, atol=0):
            point: Any = {"label": "_", "linestyle": "none", "fillstyle": "full"}
            design = _with_suffix(curve, ", returned design")
            draw_curve(panel, design, len(traces), scaled(quantity, returned), **point)
            apart = True
        if len(traces) > _LINEAR_UP_TO:
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
            panel.xaxis.set_minor_formatter("")
    if apart:
        panel.plot([], [], "o", color="0.5", label="Returned design")
    if panel.get_xscale() == "linear":
        panel.locator_params(axis="x", integer=True)
    names = headings(panel)
    names.x, names.y = "Iteration", quantity_title(quantity)


def _with_suffix(curve: Curve, suffix: str) -> Curve:
    results, line, meaning = curve
    if meaning is not None:
        meaning = meaning._replace(name=meaning.name + suffix)
    return Curve(results, line | {"label": line["label"] + suffix}, meaning)
