"""A study's results, laid out as panels of curves for any of its figures."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.model.scales import scale_unit, scaled
from risbc_torch.model.solution import Status
from risbc_torch.model.units import Quantity
from risbc_torch.report.points import is_numeric, point_title, points
from risbc_torch.report.statistics import check_level, mean_interval
from risbc_torch.report.style import DASHES, Style, figure_of, line_style
from risbc_torch.report.tables import status_counts, status_share, usable
from risbc_torch.studies.storage.dataset import Labels, label_names, quantity_of, sweep_names

MAX_PANELS = 12
# Up to so many curves are drawn in one panel, unless the user decides.
_MAX_CURVES = 8
_REASONS = {
    "no_feasible_point": "No feasible design",
    "invalid_input": "Invalid input",
    "missing": "Not computed yet",
}


class Curve(NamedTuple):
    """The realizations behind one line, and the keywords of `Axes.plot` for it."""

    results: xr.Dataset
    line: dict[str, Any]


def chosen(results: Any, labels: Labels) -> tuple[xr.Dataset, Quantity]:
    """The chosen methods under their new names, sorted by sweep point, and their one objective."""
    needed = {"objective", "status", "label", "problem"}
    if not isinstance(results, xr.Dataset) or not needed <= set(results.variables):
        raise InputError(
            f"results must be a Dataset from run_study or load_results, not this "
            f"{type(results).__name__}. Select from it with .sel, which keeps its variables."
        )
    if "realization" not in results.dims:
        results = results.expand_dims("realization")
    if "label" not in results.dims:
        results = results.expand_dims("label").assign_coords(
            problem=("label", [results["problem"].item()])
        )
    names = label_names(results["label"].values.tolist(), labels)
    results = results.drop_vars(["theta", "precoders", "sinr", "no_path"], errors="ignore")
    results = results.sel(label=list(names)).assign_coords(label=list(names.values()))
    kinds = results["problem"].values.tolist()
    if len(set(kinds)) > 1:
        first = [label for label, kind in zip(names, kinds, strict=True) if kind == kinds[0]]
        raise InputError(
            f"The methods have different objectives ({', '.join(dict.fromkeys(kinds))}), which "
            f"cannot share an axis. Choose those of one, as in labels={first}."
        )
    results = results.transpose("label", *sweep_names(results), "realization", ...)
    numeric = [name for name in sweep_names(results) if is_numeric(results, name)]
    return results.sortby(numeric) if numeric else results, quantity_of(kinds[0])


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
    results: xr.Dataset, style: Style, over: str | None, curves: str | None, panels: str | None
) -> Iterator[list[tuple[Axes, list[Curve]]]]:
    """A new figure's panels, each with its curves. Keys but `over` and `curves` make panels."""
    check_keys(results, over=over, curves=curves, panels=panels)
    others = [name for name in sweep_names(results) if name != over]
    varied = [name for name in others if results.sizes[name] > 1]
    if curves is None:
        free = [name for name in varied if name != panels]
        fewest = min(free, key=results.sizes.__getitem__, default=None)
        if fewest is not None and len(_lines(results, fewest)) <= _MAX_CURVES:
            curves = fewest
    places = list(points(results, [name for name in others if name != curves]))
    if len(places) > MAX_PANELS:
        warnings.warn(f"Panels show {MAX_PANELS} of {len(places)} sweep points.", stacklevel=4)
        places = [places[round(i)] for i in np.linspace(0, len(places) - 1, MAX_PANELS)]
    with style.figure(len(places), shared=True) as axes:
        inches = figure_of(axes[0]).get_figwidth()
        columns = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
        lines = _lines(results, curves)
        cells = [[results.sel(place | at) for at, _ in lines] for place in places]
        notes = [list(map(_left_out, row)) for row in cells]
        # What a curve leaves out goes into the one legend if it holds for every panel.
        alike = [len(set(column)) == 1 for column in zip(*notes, strict=True)]
        for (_, line), note, everywhere in zip(lines, notes[0], alike, strict=True):
            name = f"{line['label']} ({note})" if note and everywhere else line["label"]
            line["label"] = style.text(name, inches - 0.1 - style.font_size / 16)
        drawn = []
        for panel, place, row in zip(axes, places, cells, strict=True):
            title = point_title(results, {name: place[name] for name in place if name in varied})
            panel.set_title(style.text(title, inches / columns - 0.4))
            drawn.append((panel, [Curve(c, line) for c, (_, line) in zip(row, lines, strict=True)]))
        yield drawn
        style.legend(axes)
        for (panel, shown), texts in zip(drawn, notes, strict=True):
            own = [
                (curve.line, note)
                for curve, note, everywhere in zip(shown, texts, alike, strict=True)
                if note and not everywhere
            ]
            empty = explain_if_empty(panel, shown)
            style.panel_legend(
                panel, own, inches / columns - 0.6, "lower center" if empty else "best"
            )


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


def _lines(results: xr.Dataset, key: str | None) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """The selection and the look of each line. A method that `key` does not change gets one."""
    labels = results["label"].values.tolist()
    if key is None:
        return [({"label": n}, line_style(i) | {"label": n}) for i, n in enumerate(labels)]
    values = results[key].values.tolist()
    varying = [n for n in labels if _changes(results.sel(label=n), key)]
    # Several families of curves are told apart by colour and marker, and their members by dashes.
    families = len(varying) > 1 and len(values) <= len(DASHES)
    lines: list[tuple[dict[str, Any], dict[str, Any]]] = []
    for family, label in enumerate(labels):
        for member, value in enumerate(values if label in varying else values[:1]):
            line = line_style(len(lines))
            if families:
                line = line_style(family) | {"linestyle": DASHES[member]}
            suffix = f", {point_title(results, {key: value})}" if label in varying else ""
            lines.append(({"label": label, key: value}, line | {"label": label + suffix}))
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


def draw_means(
    panel: Axes,
    x: np.ndarray,
    samples: Sequence[np.ndarray],
    quantity: Quantity,
    confidence: float | None,
    line: dict[str, Any],
) -> None:
    """Draw each sample's mean, with its band if there is a `confidence`."""
    if confidence is not None:
        check_level(confidence, "confidence")
    intervals = [mean_interval(sample, confidence or 0.5) for sample in samples]
    mean, half = np.reshape(intervals, (-1, 2)).T
    panel.plot(x, scaled(quantity, mean), **line)
    if confidence is not None:
        low, high = scaled(quantity, mean - half), scaled(quantity, mean + half)
        panel.fill_between(x, low, high, color=line["color"], alpha=0.15, linewidth=0)


def quantity_title(quantity: Quantity) -> str:
    """The label of an objective's axis."""
    unit = scale_unit(quantity)
    return f"{quantity.label} ({unit})" if unit else quantity.label
