"""One look for all figures: sized for print, with curves that stay apart in grey."""

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.textpath import text_to_path
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from risbc_torch.files.atomic import atomic_write, check_writable
from risbc_torch.model.errors import InputError, require_flag, unknown_name
from risbc_torch.report.drawn import headings

# In inches, as in the two-column templates of the IEEE.
_WIDTHS = {"column": 3.5, "page": 7.16}
_WIDTH_RANGE, FONT_RANGE = (2, 20), (4, 24)
_SHORTEST_LINE = 12
_ENDINGS = (".png", ".pdf", ".svg")
_PRINT_DPI, _SCREEN_DPI = 300, 150
# LaTeX would run what a label holds.
PLAIN_TEXT = {"text.usetex": False, "text.parse_math": True}
# Publishers refuse Matplotlib's default Type 3 fonts.
_OUTPUT = PLAIN_TEXT | {"pdf.fonttype": 42, "ps.fonttype": 42}


class PrintFigure(Figure):
    """A figure unknown to pyplot, which needs no display or closing."""

    def savefig(self, fname: Any, **keywords: Any) -> None:
        """As Matplotlib's, with the fonts and the resolution that publishers ask for."""
        with rc_context(_OUTPUT):  # type: ignore[arg-type]
            keywords.setdefault("dpi", _PRINT_DPI)
            super().savefig(fname, **keywords)

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=_SCREEN_DPI)


@dataclass(frozen=True, kw_only=True)
class Style:
    """The keywords that every plot function takes. `plot_sweep` describes them."""

    width: str | float | None = None
    font_size: float = 8
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    math: bool = False

    def __post_init__(self) -> None:
        if self.width not in (None, *_WIDTHS) and not _within(self.width, *_WIDTH_RANGE):
            raise InputError(
                f"width must be column, page, or from {_WIDTH_RANGE[0]} to {_WIDTH_RANGE[1]} "
                f"inches, not {self.width!r}."
            )
        if not _within(self.font_size, *FONT_RANGE):
            raise InputError(
                f"font_size must be from {FONT_RANGE[0]} to {FONT_RANGE[1]} points, not "
                f"{self.font_size!r}."
            )
        require_flag("math", self.math)
        for text in filter(None, (self.title, self.xlabel, self.ylabel)):
            self.text(text)

    def text(self, text: str, inches: float = _WIDTHS["column"] - 0.7) -> str:
        """Users' text as Matplotlib must get it, broken into lines of at most so many inches."""
        text = str(text)
        if self.math and "$" in text:
            _check_formula(text)
        else:
            text = self._wrapped(text, inches).replace("$", r"\$")
        # A legend skips a label that begins with an underscore.
        return f" {text}" if text.startswith("_") else text

    @contextmanager
    def figure(self, count: int = 1, *, shared: bool = False) -> Iterator[Sequence[Axes]]:
        """The panels of a new figure to draw on. `shared` puts them on one scale."""
        inches = self.width or ("column" if count == 1 else "page")
        inches = _WIDTHS[inches] if isinstance(inches, str) else inches
        scale = self.font_size / 8
        narrowest = scale * (1.7 if shared else 2.3)
        columns = max(1, min(2 if count == 4 else count, 3, int(inches / narrowest)))
        rows = math.ceil(count / columns)
        tallest = 3.4 if rows == 1 else 2.0
        height = rows * max(1.5 * scale, min(0.72 * inches / columns + 0.1, tallest * scale))
        with rc_context(self._settings()):
            figure = PrintFigure((inches, height), layout="constrained")
            FigureCanvasAgg(figure)
            panels: list[Axes] = []
            for index in range(count):
                first = panels[0] if shared and panels else None
                panels.append(
                    figure.add_subplot(rows, columns, index + 1, sharex=first, sharey=first)
                )
                # Ticks are made when the figure is drawn, outside these settings.
                panels[-1].tick_params(which="both", labelsize=self.font_size)
            yield panels
            for index, panel in enumerate(panels):
                self.name_axes(panel, inches / columns, height / rows)
                if shared and index % columns:
                    panel.tick_params(which="both", labelleft=False)
                    panel.set_ylabel("")
                if shared and index + columns < count:
                    panel.tick_params(which="both", labelbottom=False)
                    panel.set_xlabel("")
            if self.title:
                heading = figure.suptitle(self.text(self.title, inches - 0.3), fontsize="medium")
                _make_room(figure, heading)

    def panel_width(self, panel: Axes) -> float:
        """The inches that a panel has, with its ticks and labels."""
        return figure_of(panel).get_figwidth() / panel.get_gridspec().ncols  # type: ignore[union-attr]

    def legend_width(self, panel: Axes) -> float:
        """The inches that a text of the legend may take."""
        return figure_of(panel).get_figwidth() - 0.1 - self.font_size / 16

    def legend(self, panels: Sequence[Axes]) -> None:
        """One legend below the panels, where it hides no curve, in as few rows as fit."""
        figure, handles = figure_of(panels[0]), legend_handles(panels)
        for columns in range(min(len(handles), 8), 0, -1):
            even = math.ceil(len(handles) / math.ceil(len(handles) / columns))
            legend = figure.legend(
                list(handles.values()), list(handles), loc="outside lower center", ncols=even
            )
            if even == 1 or legend.get_window_extent().width <= 0.98 * figure.bbox.width:
                _make_room(figure, legend)
                break
            legend.remove()

    def panel_legend(
        self, panel: Axes, entries: list[tuple[dict[str, Any], str]], place: Any
    ) -> None:
        """A small legend inside a panel, from lines' keywords and texts."""
        if not entries:
            return
        handles = [Line2D([], [], **line) for line, _ in entries]
        texts = [self.text(text, self.panel_width(panel) - 0.6) for _, text in entries]
        look: Any = {"frameon": True, "edgecolor": "none", "framealpha": 0.7, "handlelength": 1.5}
        panel.legend(handles, texts, loc=place, fontsize="small", **look).set_in_layout(False)

    def _wrapped(self, text: str, inches: float) -> str:
        measure = partial(
            text_to_path.get_text_width_height_descent,
            prop=FontProperties(size=self.font_size),
            ismath=False,
        )

        def too_wide(lines: list[str]) -> bool:
            return any(measure(line)[0] > 72 * inches for line in lines)

        lines, letters = [text], len(text)
        # A title of a few settings reads best with one on each line.
        if too_wide(lines) and text.count(", ") <= 2:
            lines = text.replace(", ", ",\n").split("\n")
        while letters > _SHORTEST_LINE and too_wide(lines):
            letters = int(0.9 * letters)
            lines = textwrap.wrap(text, letters)
        return "\n".join(lines)

    def name_axes(self, panel: Axes, width: float, height: float) -> None:
        """Label the axes of a panel of so many inches with its headings, or with the user's."""
        names = headings(panel)
        names.x = names.x if self.xlabel is None else self.xlabel
        names.y = names.y if self.ylabel is None else self.ylabel
        names.math = self.math
        if names.x or self.xlabel is not None:
            panel.set_xlabel(self.text(names.x, width - 0.6))
        if names.y or self.ylabel is not None:
            panel.set_ylabel(self.text(names.y, height - 0.4))

    def _settings(self) -> Any:
        return _OUTPUT | {
            "font.size": self.font_size,
            "axes.titlesize": "medium",
            "axes.titlepad": 4,
            "axes.linewidth": 0.6,
            "axes.grid": True,
            "axes.axisbelow": True,
            "axes.formatter.useoffset": False,
            "grid.color": "0.88",
            "grid.linewidth": 0.5,
            "lines.linewidth": self.font_size / 8,
            "lines.markersize": self.font_size / 2,
            "lines.markeredgewidth": self.font_size / 11,
            "legend.frameon": False,
            "legend.handlelength": 2.8,
            "legend.handletextpad": 0.5,
            "legend.columnspacing": 1.2,
            "legend.labelspacing": 0.3,
            "legend.borderpad": 0.1,
        }


def make_style(keywords: dict[str, Any]) -> Style:
    """The style of a plot function's further keywords."""
    known = [field.name for field in fields(Style)]
    for name in keywords:
        if name not in known:
            raise unknown_name("keyword", name, known)
    return Style(**keywords)


def legend_handles(panels: Sequence[Axes]) -> dict[str, Any]:
    """The panels' labelled artists, one for each label."""
    handles: dict[str, Any] = {}
    for panel in panels:
        artists, labels = panel.get_legend_handles_labels()
        handles |= dict(zip(labels, artists, strict=True))
    return handles


def _within(value: Any, least: float, most: float) -> bool:
    return isinstance(value, int | float) and least <= value <= most


def _check_formula(text: str) -> None:
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(
            f"Cannot draw {text!r} as mathematics: {cause}. A dollar sign is written \\$."
        ) from None


def _make_room(figure: Figure, artist: Any) -> None:
    """Add the artist's height to the figure's, so that the panels keep theirs."""
    figure.set_figheight(figure.get_figheight() + artist.get_window_extent().height / figure.dpi)


def add_strip(panel: Axes, name: str) -> Axes:
    """Low axes above the panel, which share its x-axis and take over its title."""
    figure, size = figure_of(panel), float(panel.xaxis.label.get_fontsize())
    inches, place = size / 16, panel.get_subplotspec()
    leftmost = place is None or place.is_first_col()
    if leftmost:
        figure.set_figheight(figure.get_figheight() + inches)
    above = figure.dpi_scale_trans + ScaledTranslation(0, 1, panel.transAxes)  # type: ignore[arg-type]
    frame = blended_transform_factory(panel.transAxes, above)
    strip = panel.inset_axes((0, 0.08, 1, inches), transform=frame, sharex=panel)
    strip.set(title=panel.get_title(), ylabel=name if leftmost else "")
    strip.tick_params(which="both", labelsize=size, labelbottom=False, labelleft=leftmost)
    panel.set_title("")
    return strip


def figure_of(panel: Axes) -> Figure:
    """The figure that holds the panel, also by way of a subfigure."""
    figure: Any = panel.figure.figure
    return figure


def rendered(figure: Figure, kind: str, **keywords: Any) -> bytes:
    """The figure as the contents of a file of this kind."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, **keywords)
    return buffer.getvalue()


def check_figure_path(path: Path) -> None:
    """Refuse, before any work, a file of an unknown kind or one that cannot be written."""
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"Cannot draw into {path}. End the name in {' or '.join(_ENDINGS)}.")
    check_writable(path)


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure, whole or not at all, in the format that the name's ending says."""
    contents = rendered(figure, path.suffix[1:].lower())
    with atomic_write(path) as temporary:
        temporary.write_bytes(contents)
