"""What a run tells its user: the units of the sweep, and warnings, each cause once."""

import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

from risbc_torch import __version__
from risbc_torch.model.scales import to_decibels
from risbc_torch.studies import custom
from risbc_torch.studies.chunks import Chunk
from risbc_torch.studies.link_budget import link_budget
from risbc_torch.studies.sources import StoredSource
from risbc_torch.studies.study import Cell, Study
from risbc_torch.studies.sweep import POWERS, RATIOS, Axis, as_text, is_number

# The SNR is looked at in so many realizations, at so many sweep points at most.
SAMPLE_REALIZATIONS = 16
_SAMPLE_POINTS = 32
_SHOWN_VALUES = 8


class Remarks:
    """Passes remarks to `say`, and warnings to `warn`."""

    def __init__(self, say: Callable[[str], object], warn: Callable[[str], object]) -> None:
        self.say, self._warn = say, warn
        self._causes: set[Hashable] = set()
        self._releases: set[str] = set()

    def warn(self, cause: Hashable, text: str) -> None:
        """Give the warning, unless one of the same cause was given."""
        if cause not in self._causes:
            self._causes.add(cause)
            self._warn(text)

    def on_sweep(self, study: Study) -> None:
        """Show each axis as it was understood."""
        for axis in study.axes:
            self.say(f"Sweep of {axis['name']}: {_described(axis)}")
            written = study.sweep[axis["name"]]
            if axis["name"] in ("power", "noise", "min_sinr") and _look_like_decibels(written):
                read, unit, plain = ("watts", "dBm", " W") if axis["unit"] else ("ratios", "dB", "")
                self.warn(
                    axis["name"],
                    f"sweep.{axis['name']} has bare numbers in even steps, which are read as "
                    f'{read}. For decibels write "{written[-1]:g} {unit}"; to confirm {read}, '
                    f'"{written[-1]:g}{plain}".',
                )

    def on_channels(self, study: Study, count: int) -> None:
        """Warn of SNRs that suggest mixed units, and show how a user's channels were read."""
        cells = _sampled_cells(study)
        for source, group in itertools.groupby(cells, lambda cell: cell.source):
            sample = source.read(0, count)
            for cell in group:
                budget = link_budget(sample, cell.problem, source.drawn_from)
                if isinstance(source, StoredSource) and cell is cells[len(cells) // 2]:
                    n, m, k = source.sizes
                    power = "" if cell.problem.power is None else f"; at {cell.problem.power:.4g} W"
                    heading = f"N = {n} elements, M = {m} antennas, K = {k} users{power}:"
                    table = budget.lines(source.channels.users[:k])
                    self.say("\n".join([*source.channels.notes, heading, *table]))
                for cause, text in budget.causes.items():
                    self.warn(("units", cause), text)

    def on_releases(self) -> None:
        """Say if the chunks seen so far are not all of this release."""
        if others := self._releases - {__version__}:
            self.say(
                f"Results of release {', '.join(sorted(others))} are continued by {__version__}, "
                "whose methods may find better designs. To avoid a mixture, use a new folder."
            )

    def on_chunk(self, label: str, chunk: Chunk) -> None:
        """Pass on what a chunk, new or stored, has to say about a user's callable."""
        self._releases.add(chunk.record["risbc_torch"])
        for name, text in chunk.record.get("violations", {}).items():
            self.warn(
                (label, name),
                f"{label!r} violates the constraint {name} in {text} Such designs have the status "
                "NO_FEASIBLE_POINT, and their objective is not to be compared with others.",
            )
        stored = chunk.record.get("method")
        if stored and not custom.is_fully_known(stored) and (label,) not in self._causes:
            self._causes.add((label,))
            self.say(
                f"Results of {label!r} are reused from another release or version of Python, "
                "which recorded only its source text in a form that can be compared. If anything "
                "that it calls or uses has changed since, give it a new label."
            )


def _described(axis: Axis) -> str:
    name, values = axis["name"], axis["values"]
    text = f"{_listed(values)} {axis['unit']}".rstrip()
    if name not in (*POWERS, *RATIOS) or not is_number(values[0]):
        return text
    unit = "dBm" if name in POWERS else "dB"
    levels = [round(level, 2) for level in to_decibels(values, unit).tolist()]
    return f"{text} ({_listed(levels)} {unit})"


def _listed(values: list[Any]) -> str:
    texts = [f"{value:.6g}" if is_number(value) else as_text(value) for value in values]
    return ", ".join(texts if len(texts) <= _SHOWN_VALUES else [*texts[:3], "...", texts[-1]])


def _look_like_decibels(written: list[Any]) -> bool:
    """Whole numbers in even steps, such as 10, 20, 30: linear quantities are swept in factors."""
    if not all(is_number(value) and 0 <= value <= 100 and value % 1 == 0 for value in written):
        return False
    steps = {second - first for first, second in itertools.pairwise(sorted(written))}
    decades = all(value in (1, 10, 100) for value in written)
    return len(steps) == 1 and max(written) >= 5 and not decades


def _sampled_cells(study: Study) -> list[Cell]:
    """Cells with different problems or points, evenly chosen, the first and the last among them."""
    cells: list[Cell] = []
    for at_point in zip(*(entry.cells for entry in study.entries), strict=True):
        cells += {cell.problem: cell for cell in at_point}.values()
    step = math.ceil(len(cells) / _SAMPLE_POINTS)
    return [*cells[:-1:step], cells[-1]]
