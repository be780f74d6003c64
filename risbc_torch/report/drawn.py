"""What a figure's lines stand for, in plain text. It is kept on the artists, for their table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

_ATTRIBUTE = "_risbc_torch"


@dataclass
class Headings:
    """The names of a panel and its axes, before any escaping or breaking into lines.

    Attributes:
        short_title: what stands for the title in the names of columns, if not all of it.
        ticks: the texts at x = 0, 1, ..., if the swept values are no numbers.
        common_x: whether the curves have their points at the same x.
        math: whether text between dollar signs is mathematics.
    """

    title: str = ""
    short_title: str = ""
    x: str = ""
    y: str = ""
    ticks: Sequence[str] = ()
    common_x: bool = True
    math: bool = False

    def ticks_at(self, x: np.ndarray) -> list[str]:
        """The text at each of these places on the x-axis."""
        texts = dict(enumerate(self.ticks))
        return [texts.get(place, "") for place in x]


class Meaning(NamedTuple):
    """A line's name, the draws that it leaves out, and the lower and upper edge of its band."""

    name: str
    note: str = ""
    band: tuple[np.ndarray, np.ndarray] | None = None


def headings(panel: Axes) -> Headings:
    """The panel's headings, to read or to fill in."""
    # Clearing axes gives them a new title, and so new headings.
    return vars(panel.title).setdefault(_ATTRIBUTE, Headings())


def explain(line: Line2D, meaning: Meaning) -> None:
    """Give the line a column in the table of its figure."""
    setattr(line, _ATTRIBUTE, meaning)


def explained_lines(panel: Axes) -> list[tuple[Line2D, Meaning]]:
    """The panel's lines that have a column in the table."""
    return [(line, getattr(line, _ATTRIBUTE)) for line in panel.lines if hasattr(line, _ATTRIBUTE)]
