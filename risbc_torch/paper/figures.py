"""The paper's figures, each drawn from its table alone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risbc_torch.model.scales import to_decibels
from risbc_torch.paper.schemes import SCHEMES, line_of
from risbc_torch.paper.tables import EQUAL_WEIGHT, PAPER_REALIZATIONS, TIMED_WEIGHT, UNIT_POWER, dbm
from risbc_torch.report.drawn import Meaning, explain, headings
from risbc_torch.report.style import Style, figure_of

_RATE = "Sum rate (bit/s/Hz)"
_WEIGHT = "Weight λ of user 1"
_SINR_UNIT = 1e15
_IN_UNITS = "($\\times 10^{15}$)"


def _curves(panel: Axes, table: pd.DataFrame, x: str, y: str, **style: Any) -> None:
    for method, rows in table.groupby("method", sort=False):
        panel.plot(rows[x], rows[y], **line_of(str(method)) | style)


@contextmanager
def _panels(count: int, *, common_x: bool = True) -> Iterator[Sequence[Axes]]:
    """The panels of a figure, all of whose lines get a column in its table."""
    style = Style()
    with style.figure(count) as panels:
        yield panels
        style.legend(panels)
    for panel in panels:
        names = headings(panel)
        names.title, names.x, names.y = panel.get_title(), panel.get_xlabel(), panel.get_ylabel()
        names.short_title = names.title.partition("\n")[0]
        names.common_x, names.math = common_x, True
        for line in panel.lines:
            explain(line, Meaning(str(line.get_label())))


def relaxation_figure(table: pd.DataFrame) -> Figure:
    """Fig. 2: Algorithm 1 against the relaxation."""
    with _panels(2) as (values, gaps):
        scaled = table.assign(weighted_sinr=table["weighted_sinr"] / _SINR_UNIT)
        _curves(values, scaled, "weight", "weighted_sinr")
        values.set(xlabel=_WEIGHT, ylabel=f"Weighted SINR {_IN_UNITS}")
        _curves(
            gaps, table[~table["method"].isin(["bound", "admm-literal"])], "weight", "gap_percent"
        )
        gaps.set(xlabel=_WEIGHT, ylabel="Distance below the bound (%)")
    return figure_of(values)


def solved_figure(table: pd.DataFrame) -> Figure:
    """Table 1, as shares of the realizations."""
    with _panels(1) as (panel,):
        for method in ("admm", "sdr", "orthogonal"):
            style = line_of(method)
            # A share of all draws, unlike SDR's means.
            style["label"] = style["label"].partition(",")[0]
            panel.plot(table["weight"], 100 * table[method] / table["realizations"], **style)
        for method, marker in (("admm", "+"), ("sdr", "x")):
            share = 100 * table[f"paper_{method}"] / PAPER_REALIZATIONS
            label = f"{method.upper()} in the paper"
            panel.plot(table["weight"], share, marker, color="0.35", markersize=9, label=label)
        panel.set(xlabel=_WEIGHT, ylabel="Solved realizations (%)")
    return figure_of(panel)


def region_figure(table: pd.DataFrame) -> Figure:
    """Fig. 3: the SINR regions whole, in two enlargements, and in decibels."""
    users = ["sinr_1", "sinr_2"]
    linear = table.assign(**table[users] / _SINR_UNIT)
    levels = table.assign(**to_decibels(table[users]))
    most = linear.groupby("method")[users].max().max(axis=1)
    least = levels[levels["method"] == "zero-forcing"][users].min(axis=None)
    views = (
        ("All schemes", most.max()),
        ("At the scale of ADMM", most["admm"]),
        ("Near the origin", most[["fp-published", "random-ris", "dft-ris"]].max()),
    )
    with _panels(4, common_x=False) as (*panels, last):
        for panel, (title, reach) in zip(panels, views, strict=True):
            _curves(panel, linear, *users)
            panel.set(xlabel=f"SINR of user 1 {_IN_UNITS}", ylabel=f"SINR of user 2 {_IN_UNITS}")
            span = (-0.05 * reach, 1.08 * reach)
            panel.set(title=title, xlim=span, ylim=span)
        middle = linear[(linear["method"] == "admm") & (linear["weight"] == EQUAL_WEIGHT)]
        panels[1].annotate(
            f"λ = {EQUAL_WEIGHT}: a mean over\ndraws at either end",
            middle[users].values[0],
            (0.97, 0.95),
            textcoords="axes fraction",
            ha="right",
            va="top",
            arrowprops={"arrowstyle": "-", "linewidth": 0.5, "shrinkB": 5},
        )
        _curves(last, levels, *users)
        span = (least - 3, levels[users].max(axis=None) + 2)
        last.set(xlabel="SINR of user 1 (dB)", ylabel="SINR of user 2 (dB)")
        last.set(title="In decibels", xlim=span, ylim=span)
    return figure_of(last)


def iteration_figure(table: pd.DataFrame) -> Figure:
    """Fig. 4: the sum rate over the iterations."""
    with _panels(1) as (panel,):
        _curves(panel, table, "iteration", "sum_rate", markevery=0.08)
        for line in panel.lines:
            if line.get_label() == SCHEMES["orthogonal"]:
                line.set_label(f"{line.get_label()}, without interference")
        panel.set(xscale="log", xlabel="Iteration", ylabel=_RATE)
        panel.xaxis.set_major_formatter("{x:g}")
    return figure_of(panel)


def power_figure(table: pd.DataFrame) -> Figure:
    """Fig. 5: the sum rate over the power, and the optimized schemes relative to Algorithm 2."""
    with _panels(2) as (rates, gains):
        _curves(rates, table, "power_dbm", "sum_rate")
        admm = table[table["method"] == "admm"].set_index("power_dbm")["sum_rate"]
        close = table[table["method"].isin(["admm", "fp", "fp-equal-time", "orthogonal", "joint"])]
        close = close.assign(gain=close["sum_rate"] - close["power_dbm"].map(admm))
        _curves(gains, close, "power_dbm", "gain")
        for panel, label in ((rates, _RATE), (gains, "Sum rate less ADMM's (bit/s/Hz)")):
            panel.set(xlabel="Transmit power (dBm)", ylabel=label, xticks=admm.index)
    return figure_of(rates)


def time_figure(table: pd.DataFrame) -> Figure:
    """Quality against time for all methods."""
    with _panels(2, common_x=False) as (sinrs, rates):
        shown = table.assign(time=1e3 * table["seconds_per_realization"])
        first, second = (shown[shown["measure"] == name] for name in ("weighted-sinr", "sum-rate"))
        first = first.assign(quality=to_decibels(first["quality"]))
        panels = (
            (sinrs, first, "Weighted SINR (dB)", f"SINR scenario, λ = {TIMED_WEIGHT}"),
            (rates, second, _RATE, f"Sum-rate scenario, {dbm(UNIT_POWER):g} dBm"),
        )
        for panel, rows, label, title in panels:
            for row in rows[rows["solved"] > 0].to_dict("records"):
                style = line_of(row["method"])
                style.update(linestyle="none", markersize=max(style["markersize"], 4))
                panel.plot(row["time"], row["quality"], **style)
            partly = rows[rows["solved"] < rows["realizations"]].to_dict("records")
            notes = [f"{r['method']}: {r['solved']} of {r['realizations']} solved" for r in partly]
            panel.set(xscale="log", xlabel="Time per realization (ms)", ylabel=label)
            panel.set_title("\n".join([title, *notes]))
            panel.xaxis.set_major_formatter("{x:g}")
            panel.margins(0.08)
    return figure_of(sinrs)
