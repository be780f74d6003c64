"""A method whose default has changed goes on in an older folder as it began there."""

from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from risbc_torch.methods.no_ris import NoRis
from risbc_torch.problems.energy_efficiency import EnergyEfficiency
from risbc_torch.studies.definition.entries import Cell, Entry
from risbc_torch.studies.definition.settings import Settings, located, settings
from risbc_torch.studies.definition.study import Study
from risbc_torch.studies.definition.user_function import UserFunction, explained_difference
from risbc_torch.studies.definition.user_method import describe_method
from risbc_torch.studies.storage.chunks import ChunkName, DamagedChunkError, read_chunk
from risbc_torch.studies.storage.store import Store

_OPTION = "options.zero_forcing"
# Zero in the settings of a `no-ris` that pays for no elements. Release 0.2.0 let it pay.
_PRICE = "problem.element_power"


def as_begun(
    study: Study, store: Store, redo: Container[str], say: Callable[[str], object]
) -> Study:
    """The study with each method as it runs in this folder: by today's rules, unless begun."""
    entries = []
    for entry in study.entries:
        # Listing a folder is slow on a shared file system, and only these have changed.
        changed = not entry.cells[0].has_surface or _is_swept_callable(entry)
        begun = changed and entry.label not in redo
        stored = _stored_settings(store, entry.label) if begun else None
        if stored is not None:
            entry = _called_as_begun(_precoded_as_begun(entry, store, say), stored, say)
        entries.append(_without_surface(_priced_as_begun(entry, stored, say)))
    return replace(study, entries=entries)


def overcharged(label: str, method: Mapping[str, Any], study: Mapping[str, Any]) -> str | None:
    """A warning if these values of stored settings are of a `no-ris` that paid for elements."""
    problem = {**study, **method}
    prices = [problem[_PRICE]] if _PRICE in problem else study.get("sweep.element_power", [])
    efficiency = problem["problem.objective"] == EnergyEfficiency._name
    paid = efficiency and any(price not in (0, None, "none") for price in prices)
    return _overcharge_text(label) if paid and method["name"] == NoRis._name else None


def _overcharge_text(label: str) -> str:
    return (
        f"{label!r} pays N · element_power for a surface that it lacks, as release 0.2.0 began it "
        "in this folder, so its efficiency is too low. For the right one, list no-ris under a new "
        "label."
    )


def _is_swept_callable(entry: Entry) -> bool:
    method = entry.cells[0].method
    return isinstance(method, UserFunction) and bool(method.keywords)


def _called_as_begun(entry: Entry, stored: Settings, say: Callable[[str], object]) -> Entry:
    """Up to release 0.2.0, a user's method was given no swept key."""
    method = entry.cells[0].method
    if not isinstance(method, UserFunction):
        return entry
    plain = UserFunction(method.function, {})
    if explained_difference(stored, described := describe_method(plain)):
        return entry
    say(
        f"{entry.label!r} goes on without the swept keys among its parameters, as it began in this "
        "folder. To pass them, redo it."
    )
    cells = [replace(cell, method=plain) for cell in entry.cells]
    return replace(entry, settings=described, cells=cells)


def _precoded_as_begun(entry: Entry, store: Store, say: Callable[[str], object]) -> Entry:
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


def _with_zero_forcing(cell: Cell) -> Cell | None:
    """The cell as release 0.1.0 computed it, if that was by zero forcing."""
    problem, sizes = cell.problem, cell.source.sizes
    applies = problem._name == "weighted-sinr" and "min_sinr" not in problem._conditions()
    if isinstance(cell.method, NoRis) and applies and sizes.users <= sizes.antennas:
        return replace(cell, method=replace(cell.method, zero_forcing=True))
    return None


def _priced_as_begun(entry: Entry, begun: Settings | None, say: Callable[[str], object]) -> Entry:
    problems = [c.problem for c in entry.cells if isinstance(c.problem, EnergyEfficiency)]
    if entry.cells[0].has_surface or not problems:
        return entry
    priced = any(problem.element_power for problem in problems)
    if begun is None or begun["values"].get(_PRICE) == 0:
        # Where it matters the zero is no default, so that chunks of both kinds never mix.
        given = [*entry.settings["given"], *([_PRICE] if priced else [])]
        return replace(entry, settings=settings(entry.settings["values"] | {_PRICE: 0.0}, given))
    if priced:
        say(_overcharge_text(entry.label))
    cells = []
    for cell, problem in zip(entry.cells, problems, strict=True):
        fixed = problem.static_power + cell.source.sizes.elements * problem.element_power
        cells.append(replace(cell, problem=replace(problem, static_power=fixed)))
    return replace(entry, cells=cells)


def _stored_settings(store: Store, label: str) -> Settings | None:
    """Those of the label's first sound chunk, at any point. The manifest may have been lost."""
    for path in store.method_folder(label).glob("*.npz"):
        with suppress(DamagedChunkError, FileNotFoundError):
            if name := ChunkName.parse(path.name):
                return read_chunk(path, name).record["method"]
    return None


def _without_surface(entry: Entry) -> Entry:
    if entry.cells[0].has_surface:
        return entry
    with located(f"methods[{entry.label!r}]"):
        cells = [replace(cell, problem=cell.problem._without_surface()) for cell in entry.cells]
    return replace(entry, cells=cells)
