"""The numbers that a figure draws, read from its lines: as a DataFrame, as CSV and as LaTeX."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risbc_torch.files.atomic import PathLike, atomic_write
from risbc_torch.model.errors import InputError
from risbc_torch.report.csv_file import write_csv
from risbc_torch.report.drawn import Headings, Meaning, explained_lines, headings
from risbc_torch.report.latex import latex_number, latex_text

# pgfplots knows no quoting, and reads a CSV file as TeX. MATLAB and spreadsheets may split at ";".
_UNSAFE_IN_CSV = re.compile(r"[\s,;#\\{}~^]+")
_SPELT_IN_CSV = str.maketrans({"%": "percent", '"': "'", "−": "-"})
# A tabular cannot break across pages, and about so many lines fit on one.
_LINES_PER_TABULAR = 40
_DIGITS = 4


class _Series(NamedTuple):
    """One curve on the rows of its panel's table. `values` has y, and the band's edges if any."""

    meaning: Meaning
    x: np.ndarray
    values: np.ndarray


class _Panel(NamedTuple):
    headings: Headings
    series: list[_Series]


def figure_table(figure: Figure | Axes) -> pd.DataFrame:
    """The numbers that a figure of a study draws, in the plotted units.

    The first column is the x-axis. A column for each curve follows, named as in the legend, and
    then `NAME low` and `NAME high` for the edges of its band. In a CDF each curve has its own
    `NAME x`. With several panels, the names end in the panel's title. NaN is where no point is.

    Args:
        figure: what `plot_sweep`, `plot_cdf`, `plot_outage` or `plot_convergence` returned, or
            one of the axes that they drew into. Lines that you added yourself are left out.

    Returns:
        A row for each point along the x-axis.

    Example:
        >>> study = {"realizations": 4, "scenario": "paper-sum-rate", "methods": ["no-ris"]}
        >>> results = rb.run_study(study | {"sweep": {"power": ["0 dBm", "9 dBm"]}}, "results")
        >>> list(rb.figure_table(rb.plot_sweep(results)))
        ['Transmit power (dBm)', 'no-ris', 'no-ris low', 'no-ris high']
    """
    panels = _panels(figure)
    columns: list[tuple[str, Any]] = []
    bands: list[tuple[str, Any]] = []
    titled = len({panel.headings.title for panel in panels}) > 1
    last_axis = None
    for names, series in panels:
        x = series[0].x
        if names.common_x and (axis := (names.x, x.tolist(), names.ticks)) != last_axis:
            last_axis = axis
            if names.ticks:
                columns += [("x", x), (names.x, names.ticks_at(x))]
            else:
                columns.append((names.x, x))
        title = (names.short_title or names.title) if titled else ""
        place = [title, names.y if names.y != panels[0].headings.y else ""]
        for meaning, x, (y, *edges) in series:
            name = ", ".join(filter(None, [meaning.name, *place]))
            if not names.common_x:
                columns.append((f"{name} x", x))
            columns.append((name, y))
            bands += zip((f"{name} low", f"{name} high"), edges, strict=False)
    titles, values = zip(*columns, *bands, strict=True)
    return pd.DataFrame(dict(zip(_numbered(titles), map(pd.Series, values), strict=True)))


def save_table(figure: Figure | Axes, path: PathLike) -> None:
    r"""Write the numbers that a figure of a study draws, as CSV or as a LaTeX table.

    A `.csv` file is `figure_table(figure)` with every digit, for pgfplots and MATLAB's `readtable`.
    Those would misread some text, so `, ; # \ { } ~ ^` become spaces, `%` percent, and `"` `'`.
    A `.tex` file holds a `tabular` for each panel, to `\input` without any package. Its numbers
    have four digits or more, and its labels print as they do in the figure.

    Args:
        figure: as in `figure_table`.
        path: a name that ends in `.csv` or `.tex`. The file appears whole or not at all.

    Example:
        >>> study = {"realizations": 4, "scenario": "paper-sum-rate", "methods": ["no-ris"]}
        >>> figure = rb.plot_cdf(rb.run_study(study, "results"))
        >>> rb.save_table(figure, "cdf.csv")
        >>> rb.save_table(figure, "cdf.tex")
    """
    path = Path(path).expanduser()
    if path.suffix.lower() == ".csv":
        table = figure_table(figure)
        for name in table.select_dtypes(exclude="number"):
            table[name] = table[name].map(_csv_text, na_action="ignore")
        write_csv(path, table.set_axis(_numbered(map(_csv_text, table.columns)), axis=1), "NaN")
    elif path.suffix.lower() == ".tex":
        tabulars = [tabular for panel in _panels(figure) for tabular in _tabulars(panel)]
        with atomic_write(path) as temporary:
            temporary.write_text("\n\\medskip\n".join(tabulars), encoding="utf-8")
    else:
        raise InputError(f"Cannot write a table to {path}. End the name in .csv or .tex.")


def _panels(figure: Any) -> list[_Panel]:
    if not isinstance(figure, Figure | Axes):
        raise InputError(f"Pass a Figure or its axes, not this {type(figure).__name__}.")
    axes: list[Any] = figure.axes if isinstance(figure, Figure) else [figure]
    named = [(panel, headings(panel)) for panel in axes]
    for panel in axes:
        for inset in panel.child_axes:
            # A strip has a y-axis of its own, and shares the rest with its panel.
            names = headings(inset)
            named.append((inset, names if names.x else replace(headings(panel), y=names.y)))
    panels = [_Panel(names, _series(panel)) for panel, names in named if explained_lines(panel)]
    if not panels:
        raise InputError(
            "This figure has no curves of a study. Pass what plot_sweep, plot_cdf, plot_outage or "
            "plot_convergence returns."
        )
    return panels


def _series(panel: Axes) -> list[_Series]:
    series = []
    for line, meaning in explained_lines(panel):
        x, y = np.asarray(line.get_xydata()).T
        series.append(_Series(meaning, x, np.array([y, *(meaning.band or ())])))
    if not headings(panel).common_x:
        return series
    rows = np.unique(np.concatenate([each.x for each in series]))
    aligned = []
    for meaning, x, values in series:
        spread = np.full((len(values), len(rows)), np.nan)
        spread[:, np.searchsorted(rows, x)] = values
        aligned.append(_Series(meaning, rows, spread))
    return aligned


def unused_name(name: str, taken: Collection[str], separator: str = " ") -> str:
    """The name, with a number after it if it is taken."""
    numbered = (f"{name}{separator}{number}" for number in itertools.count(2))
    return next(free for free in itertools.chain([name], numbered) if free not in taken)


def _numbered(names: Iterable[str]) -> list[str]:
    unique: list[str] = []
    for name in names:
        unique.append(unused_name(name, unique))
    return unique


def _csv_text(text: str) -> str:
    return _UNSAFE_IN_CSV.sub(" ", text).strip().translate(_SPELT_IN_CSV) or "curve"


def _tabulars(panel: _Panel) -> Iterator[str]:
    """The panel's table, in parts that fit on a page. A band's edges stand below the value."""
    names, series = panel

    def text(plain: str) -> str:
        # Without the braces, a row that begins with [ or * would continue the \\ above it.
        return f"{{{latex_text(plain, names.math)}}}"

    def across(count: int, side: str, plain: str) -> str:
        return rf"\multicolumn{{{count}}}{{{side}}}{text(plain)}"

    form = _number_form(np.concatenate([each.values[0] for each in series]))
    if names.common_x:
        numbers = [f"${latex_number(x, '.6g')}$" for x in series[0].x]
        places = map(text, names.ticks_at(series[0].x)) if names.ticks else numbers
        columns = [[(place, "") for place in places]]
        columns += [_value_cells(each.values, form) for each in series]
        header = [
            ["", across(len(series), "c", names.y)],
            [text(names.x), *(text(each.meaning.name) for each in series)],
        ]
    else:
        x_form = _number_form(np.concatenate([each.x for each in series]))
        columns = []
        for each in series:
            columns += [_value_cells(each.x[None], x_form), _value_cells(each.values, form)]
        header = [
            [across(len(columns), "c", f"x: {names.x}; y: {names.y}")],
            [across(2, "c", each.meaning.name) for each in series],
            ["x", "y"] * len(series),
        ]
    if names.title:
        header.insert(0, [across(len(columns), "c", names.title)])
    notes = [f"{each.meaning.name}: {each.meaning.note}" for each in series if each.meaning.note]
    footer = [[across(len(columns), "l", note)] for note in notes]
    depth = 2 if any(each.meaning.band for each in series) else 1
    lines = [
        [column[row][part] if row < len(column) else "" for column in columns]
        for row in range(max(map(len, columns)))
        for part in range(depth)
    ]
    for first in range(0, max(1, len(lines)), _LINES_PER_TABULAR):
        blocks = (header, lines[first : first + _LINES_PER_TABULAR], footer)
        body = "\\hline\n".join("".join(f"{' & '.join(row)} \\\\\n" for row in b) for b in blocks)
        yield f"\\begin{{tabular}}{{{'c' * len(columns)}}}\n\\hline\n{body}\\end{{tabular}}\n"


def _value_cells(values: np.ndarray, form: str) -> list[tuple[str, str]]:
    """For each row the value, and the band to be written below it."""
    cells = []
    for value, *edges in values.T:
        band = ", ".join(latex_number(edge, form) for edge in edges)
        below = "" if np.isnan(edges).all() else rf"{{\scriptsize $[{band}]$}}"
        cells.append(("--" if np.isnan(value) else f"${latex_number(value, form)}$", below))
    return cells


def _number_form(values: np.ndarray) -> str:
    """Four digits, and one more for each leading digit that all the values have in common."""
    finite = values[np.isfinite(values)]
    spread = np.ptp(finite) if finite.size else 0
    common = int(math.log10(abs(finite).max() / spread)) if spread else 0
    # Values that agree in more digits than the tolerance of the methods are equal.
    return f"#.{_DIGITS + (common if common <= 6 else 0)}g"
