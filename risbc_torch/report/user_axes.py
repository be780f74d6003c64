"""Drawing into axes that the user has made, and leaving the rest of their figure as it is."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes

from risbc_torch.model.errors import InputError
from risbc_torch.report.drawn import headings
from risbc_torch.report.style import (
    FONT_RANGE,
    PLAIN_TEXT,
    Style,
    figure_of,
    legend_handles,
    make_style,
)

# One axes for each panel: alone, in a list, or in the array that `subplots` returns.
UserAxes = Axes | Sequence[Axes] | np.ndarray | None

# The inches that ticks, labels and the gap to the next axes usually add to the size of axes.
_MARGIN = 0.7


@dataclass(frozen=True, kw_only=True)
class AxesStyle(Style):
    """A style whose panels are the user's axes, with the legend inside the first of them."""

    axes: tuple[Axes, ...]

    @contextmanager
    def figure(self, count: int = 1, *, shared: bool = False) -> Iterator[Sequence[Axes]]:
        if count != len(self.axes):
            raise InputError(
                f"ax holds {len(self.axes)} axes, and the number of panels is {count}. Pass one "
                "axes for each panel, or change the panels with curves=, panels= or results.sel."
            )
        with rc_context(PLAIN_TEXT):  # type: ignore[arg-type]
            yield self.axes
            for panel in self.axes:
                if self.font_size != panel.xaxis.label.get_fontsize():
                    panel.tick_params(which="both", labelsize=self.font_size)
                width, height = np.array(panel.bbox.size) / panel.figure.dpi
                self.name_axes(panel, width + _MARGIN, height + _MARGIN)
                texts = [panel.xaxis.label, panel.yaxis.label]
                if self.title and count == 1:
                    title = ", ".join(filter(None, [self.title, headings(panel).title]))
                    panel.set_title(self.text(title, self.panel_width(panel) - 0.4))
                if headings(panel).title or (self.title and count == 1):
                    texts.append(panel.title)
                for text in texts:
                    text.set(fontsize=self.font_size, usetex=False, parse_math=True)
            if self.title and count > 1:
                inches = figure_of(panel).get_figwidth()
                panel.figure.suptitle(self.text(self.title, inches), fontsize=self.font_size)

    def panel_width(self, panel: Axes) -> float:
        return panel.bbox.width / panel.figure.dpi + _MARGIN

    def legend_width(self, panel: Axes) -> float:
        return self.panel_width(panel) - 0.5 - self.font_size / 16

    def legend(self, panels: Sequence[Axes]) -> None:
        self._legend(panels[0], panels, {}, "best")

    def panel_legend(
        self, panel: Axes, entries: list[tuple[dict[str, Any], str]], place: Any
    ) -> None:
        if entries:
            notes = {line["label"]: f" ({self.text(note)})" for line, note in entries}
            self._legend(panel, self.axes if panel is self.axes[0] else [panel], notes, place)

    def _legend(
        self, panel: Axes, sources: Sequence[Axes], notes: dict[str, str], place: Any
    ) -> None:
        handles = legend_handles(sources)
        texts = [label + notes.get(label, "") for label in handles]
        look: Any = {"fontsize": 0.85 * self.font_size, "handlelength": 2.8, "loc": place}
        panel.legend(list(handles.values()), texts, **look).set_in_layout(False)


def style_for(ax: UserAxes, keywords: dict[str, Any]) -> Style:
    """The style of a plot function's `ax` and further keywords."""
    style = make_style(keywords)
    if ax is None:
        return style
    axes = tuple(np.asarray(ax, dtype=object).flat)
    if not axes or not all(isinstance(panel, Axes) for panel in axes):
        raise InputError(
            "ax must be Matplotlib axes, or a list of them, as from figure, ax = plt.subplots(); "
            f"not this {type(ax).__name__}."
        )
    if len(set(axes)) < len(axes):
        raise InputError("ax holds the same axes twice. Use curves= to draw them into one panel.")
    if style.width is not None:
        raise InputError("With ax, the width is that of your figure. Leave out width.")
    size = float(np.clip(axes[0].xaxis.label.get_fontsize(), *FONT_RANGE))
    keywords = {"font_size": size} | keywords
    return AxesStyle(axes=axes, **keywords)
