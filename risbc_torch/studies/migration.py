"""A method whose default has changed goes on in an older folder as it began there."""

from collections.abc import Callable
from dataclasses import replace

from risbc_torch.methods.no_ris import NoRis
from risbc_torch.studies.settings import settings
from risbc_torch.studies.store import Store
from risbc_torch.studies.study import Cell, Entry, Study

_OPTION = "options.zero_forcing"


def as_begun(study: Study, store: Store, say: Callable[[str], object]) -> Study:
    """The study with zero forcing for each `no-ris` whose results of format 1 were made so."""

    def continued(entry: Entry) -> Entry:
        cells = [_with_zero_forcing(cell) for cell in entry.cells]
        if not any(cells) or not any(name.numbered for name in store.names(entry.label)):
            return entry
        if not entry.settings["values"][_OPTION]:
            say(
                f"{entry.label!r} goes on with zero forcing, as release 0.1.0 began it in this "
                "folder. For the best precoders, list no-ris under a new label."
            )
        given = set(entry.settings["given"]) - {_OPTION}
        recorded = settings(entry.settings["values"] | {_OPTION: True}, given)
        return Entry(
            entry.label, recorded, [new or old for new, old in zip(cells, entry.cells, strict=True)]
        )

    return replace(study, entries=list(map(continued, study.entries)))


def _with_zero_forcing(cell: Cell) -> Cell | None:
    """The cell as release 0.1.0 computed it, if that was by zero forcing."""
    problem, sizes = cell.problem, cell.source.sizes
    applies = problem._name == "weighted-sinr" and "min_sinr" not in problem._conditions()
    if isinstance(cell.method, NoRis) and applies and sizes.users <= sizes.antennas:
        return replace(cell, method=replace(cell.method, zero_forcing=True))
    return None
