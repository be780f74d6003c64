"""A study's results, laid out as panels of curves for any of its figures."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.model.scales import scale_unit, scaled
from risbc_torch.model.status import Status
from risbc_torch.model.units import Quantity
from risbc_torch.report.drawn import Meaning, explain, headings
from risbc_torch.report.looks import Look, method_looks
from risbc_torch.report.measures import (
    ABSENT,
    Rates,
    common_quantity,
    selected,
    stored_labels,
    usable,
)
from risbc_torch.report.points import is_numeric, point_title, points
from risbc_torch.report.statistics import mean_interval
from risbc_torch.report.style import Style
from risbc_torch.report.tables import status_counts, status_share
from risbc_torch.report.user_axes import AxesStyle
from risbc_torch.studies.storage.dataset import Labels, sweep_names

MAX_PANELS = 12
# Up to so many curves are drawn in one panel, unless the user decides.
_MAX_CURVES = 8
_REASONS = {
    "no_feasible_point": "No feasible design",
    "invalid_input": "Invalid input",
    "missing": "Not computed yet",
}


class Curve(NamedTuple):
    """The realizations behind one line, the keywords of `Axes.plot` for it, and its meaning."""

    results: xr.Dataset
    line: dict[str, Any]
    meaning: Meaning | None = None


class _Line(NamedTuple):
    """What selects a curve's realizations within a panel, and how the curve is named and drawn."""

    selection: dict[str, Any]
    name: str
    look: Look


def chosen(
    results: Any, labels: Labels, rates: Rates = None
) -> tuple[xr.Dataset, Quantity, dict[str, Look]]:
    """The `selected` results in the order of the axes, their one quantity, and each one's look."""
    shown = selected(results, labels, rates)
    # Methods that are not shown count too, so that leaving one out changes no other's look.
    every = [*stored_labels(results), *results.attrs.get("other_labels", ())]
    looks = dict(zip(every, method_looks(every), strict=True))
    pairs = zip(shown["label"].values.tolist(), stored_labels(shown), strict=True)
    numeric = [name for name in sweep_names(shown) if is_numeric(shown, name)]
    ordered = shown.sortby(numeric) if numeric else shown
    return ordered, common_quantity(shown), {label: looks[stored] for label, stored in pairs}


def check_keys(results: xr.Dataset, **roles: str | None) -> None:
    """Refuse a key that is not swept, or that is given two roles in a figure."""
    given, names = [key for key in roles.values() if key is not None], sweep_names(results)
    for key in given:
        if not names:
            raise InputError(f"The results have no sweep, so none over {key!r}.")
        if key not in names:
            raise unknown_name("swept key", key, names)
        if given.count(key) > 1:
            both = " and ".join(role for role in roles if roles[role] == key)
            raise InputError(f"{key} is given as {both}. Keep one.")


@contextmanager
def laid_out(
    results: xr.Dataset,
    looks: dict[str, Look],
    style: Style,
    over: str | None,
    curves: str | None,
    panels: str | None,
) -> Iterator[list[tuple[Axes, list[Curve]]]]:
    """A figure's panels, each with its curves. Keys but `over` and `curves` make panels."""
    check_keys(results, over=over, curves=curves, panels=panels)
    others = [name for name in sweep_names(results) if name != over]
    varied = [name for name in others if results.sizes[name] > 1]
    count = len(style.axes) if isinstance(style, AxesStyle) else None
    curves = curves or _curves_key(results, looks, varied, panels, count)
    places = list(points(results, [name for name in others if name != curves]))
    if len(places) > MAX_PANELS and count is None:
        warnings.warn(f"Panels show {MAX_PANELS} of {len(places)} sweep points.", stacklevel=4)
        places = [places[round(i)] for i in np.linspace(0, len(places) - 1, MAX_PANELS)]
    lines = _lines(results, looks, curves)
    cells = [[results.sel(place | line.selection) for line in lines] for place in places]
    notes = [list(map(_left_out, row)) for row in cells]
    # What a curve leaves out goes into the one legend if it holds for every panel.
    alike = [len(set(column)) == 1 for column in zip(*notes, strict=True)]
    with style.figure(len(places), shared=True) as axes:
        keywords = []
        for (_, name, look), note, everywhere in zip(lines, notes[0], alike, strict=True):
            label = f"{name} ({note})" if note and everywhere else name
            label = style.text(label, style.legend_width(axes[0]))
            keywords.append(look.line(style.font_size) | {"label": label})
        drawn = []
        for panel, place, row, texts in zip(axes, places, cells, notes, strict=True):
            point, names = {name: place[name] for name in place if name in varied}, headings(panel)
            names.title = title = point_title(results, point)
            names.short_title = point_title(results, point, short=True)
            if title:
                panel.set_title(style.text(title, style.panel_width(panel) - 0.4))
            meanings = (Meaning(line.name, note) for line, note in zip(lines, texts, strict=True))
            drawn.append((panel, list(map(Curve, row, keywords, meanings))))
        yield drawn
        style.legend(axes)
        for (panel, shown), texts in zip(drawn, notes, strict=True):
            entries = [
                (curve.line, note)
                for curve, note, everywhere in zip(shown, texts, alike, strict=True)
                if note and not everywhere
            ]
            empty = explain_if_empty(panel, shown)
            style.panel_legend(panel, entries, "lower center" if empty else "best")


def _curves_key(
    results: xr.Dataset,
    looks: dict[str, Look],
    varied: list[str],
    panels: str | None,
    count: int | None,
) -> str | None:
    """The key that gets curves where the user names none, and has `count` axes if not None."""
    free = sorted((name for name in varied if name != panels), key=results.sizes.__getitem__)
    if count is not None:
        total = math.prod(results.sizes[name] for name in varied)
        return next((name for name in free if total == count * results.sizes[name]), None)
    return free[0] if free and len(_lines(results, looks, free[0])) <= _MAX_CURVES else None


def explain_if_empty(panel: Axes, lines: list[Curve]) -> bool:
    """Write into a panel that has no point to show why it has none; return whether it is so."""
    if any(np.isfinite(line.get_xydata()).all(-1).any() for line in panel.lines):
        return False
    counts = [status_counts(curve.results) for curve in lines]
    reasons = [text for name, text in _REASONS.items() if any(each[name] for each in counts)]
    solved = np.concatenate([c.results["objective"].values[usable(c.results)] for c in lines])
    if solved.size:
        reasons = ["No history is stored" if solved.any() else "All are zero, or −∞ in decibels"]
    panel.text(0.5, 0.9, "\n".join(reasons), transform=panel.transAxes, ha="center", va="top")
    return True


def _lines(results: xr.Dataset, looks: dict[str, Look], key: str | None) -> list[_Line]:
    """The lines of a panel. A method that `key` does not change gets one."""
    lines = []
    for label, look in looks.items():
        method = results.sel(label=label)
        if key is None or not _changes(method, key):
            first = {} if key is None else {key: results[key].values[0]}
            lines.append(_Line({"label": label} | first, label, look))
            continue
        for index, value in enumerate(results[key].values.tolist()):
            if (method["status"].sel({key: value}) != ABSENT).any():
                name = f"{label}, {point_title(results, {key: value}, short=True)}"
                lines.append(_Line({"label": label, key: value}, name, look.member(index)))
    return lines


def _changes(method: xr.Dataset, key: str) -> bool:
    fields = (method[name].transpose(key, ...).values for name in ("objective", "status"))
    return not all(np.allclose(x, x[0], rtol=1e-12, atol=0, equal_nan=True) for x in fields)


def _left_out(results: xr.Dataset) -> str:
    """The shares of designs that a curve leaves out, as in `0–12% infeasible`."""
    notes = []
    for status, word in (
        (Status.NO_FEASIBLE_POINT, "infeasible"),
        (Status.INVALID_INPUT, "invalid"),
    ):
        shares = status_share(results, status)
        if (shares > 0).any():
            ends = dict.fromkeys(_percent(end) for end in (np.nanmin(shares), np.nanmax(shares)))
            notes.append(f"{'–'.join(ends)}% {word}")
    counts = status_counts(results)
    if counts["missing"]:
        notes.append(f"{_percent(counts['missing'] / sum(counts.values()))}% missing")
    return ", ".join(notes)


def _percent(share: float) -> str:
    """A share in few digits, which is 0 or 100 only if it is exactly so."""
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "<1" if share < 0.5 else ">99"
    return f"{100 * share:.0f}"


def draw_curve(
    panel: Axes,
    curve: Curve,
    x: Any,
    y: Any,
    band: tuple[np.ndarray, np.ndarray] | None = None,
    **keywords: Any,
) -> None:
    """Draw a line and the band around it, and enter both in the table of the figure."""
    (line,) = panel.plot(x, y, **curve.line | keywords)
    if curve.meaning is not None:
        explain(line, curve.meaning._replace(band=band))
    if band is not None:
        panel.fill_between(x, *band, color=line.get_color(), alpha=0.15, linewidth=0)


def draw_means(
    panel: Axes,
    curve: Curve,
    x: np.ndarray,
    samples: Sequence[np.ndarray],
    quantity: Quantity,
    confidence: float | None,
    **keywords: Any,
) -> None:
    """Draw each sample's mean, with its band if there is a `confidence`."""
    intervals = [mean_interval(sample, confidence or 0.5) for sample in samples]
    mean, half = np.reshape(intervals, (-1, 2)).T
    band = scaled(quantity, mean - half), scaled(quantity, mean + half)
    draw_curve(panel, curve, x, scaled(quantity, mean), band if confidence else None, **keywords)


def quantity_title(quantity: Quantity) -> str:
    """The label of an objective's axis."""
    unit = scale_unit(quantity)
    return f"{quantity.label} ({unit})" if unit else quantity.label
