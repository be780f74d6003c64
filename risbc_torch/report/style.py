"""One look for all figures: curves that stay apart in grey, and text that stays text."""

import math
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risbc_torch.files.atomic import atomic_write

# Okabe and Ito's colours, less yellow. The three cycles have coprime lengths.
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^vDxP*<>h"
_PANEL_INCHES = (4.8, 3.5)
_MAX_COLUMNS = 3


def line_style(index: int) -> dict[str, Any]:
    """Keywords of `Axes.plot` for the index-th curve: its own colour, dashes and marker."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "none",
        "markersize": 6,
        "linewidth": 1.4,
    }


def literal(text: str) -> str:
    """Users' text as Matplotlib must get it to show it unchanged.

    Dollar signs would start a formula, and a legend skips a label that begins with an underscore.
    """
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def new_figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of panels. Being unknown to pyplot, it needs no display or closing."""
    columns = 2 if panels == 4 else min(panels, _MAX_COLUMNS)
    rows = math.ceil(panels / columns)
    size = (6.4, 4.4) if panels == 1 else (_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]
    for panel in axes:
        panel.grid(color="0.88", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def add_legend(figure: Figure) -> None:
    """One legend below the panels, where it hides no curve."""
    handles: dict[str, Any] = {}
    for panel in figure.axes:
        lines, labels = panel.get_legend_handles_labels()
        handles |= dict(zip(labels, lines, strict=True))
    if not handles:
        return
    # An entry takes about 0.9 inch for its line and 0.085 inch for each character.
    columns = int(figure.get_figwidth() / (0.9 + 0.085 * max(map(len, handles))))
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside lower center",
        ncols=max(1, min(columns, len(handles))),
        handlelength=3.5,
        frameon=False,
    )


def save_figure(figure: Figure, stem: Path) -> list[Path]:
    """Write `stem`.png and `stem`.pdf, and return their paths."""
    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in ("png", "pdf")]
    # Publishers refuse Matplotlib's default Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}):
        for path in paths:
            with atomic_write(path) as temporary:
                figure.savefig(temporary, format=path.suffix[1:], dpi=150, bbox_inches="tight")
    return paths
