"""The text of `risbc inspect`, for one file or several."""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from risbc_torch.files.atomic import PathLike
from risbc_torch.files.formats.container import Container
from risbc_torch.files.mappings.inspection import SHOWN_MAPPINGS, Inspection, show_sizes, verdict
from risbc_torch.files.mappings.links import agreed_sizes
from risbc_torch.files.mappings.lookup import named_files
from risbc_torch.files.mappings.native import is_native, is_solution, native_links
from risbc_torch.files.mappings.suggestions import Candidate, Fit, suggest
from risbc_torch.files.mappings.wildcards import (
    common_pattern,
    matching_files,
    natural_order,
    show_files,
)
from risbc_torch.model.errors import InputError
from risbc_torch.model.units import show_bytes


class _Section(NamedTuple):
    """A file, or numbered files of one layout. `fit` is None if it needs no mapping."""

    lines: list[str]
    fit: Fit | None
    candidates: list[Candidate]


def describe(names: PathLike | Sequence[PathLike], max_bytes: float, every: bool) -> list[str]:
    """Each file's variables and mappings, and then the mappings that join several files."""
    most = None if every else SHOWN_MAPPINGS
    groups = _numbered_groups(named_files(names), max_bytes)
    sections = [_section(paths, origin, max_bytes) for origin, paths in enumerate(groups)]
    partial = [each for each in sections if each.fit and not _has_all_links(each.fit)]
    found, untried = suggest(c for each in partial if len(partial) > 1 for c in each.candidates)
    joined = [each for each in found if len(each.origins) > 1]
    lines: list[str] = []
    for origin, (table, fit, _) in enumerate(sections):
        lines += [""] * bool(lines) + table
        # A lone array fits as direct or cascaded channels, but is likelier a link of the others.
        lone = fit and all(len(each.guesses) == 1 for each in fit.suggestions)
        if fit and not (lone and joined and origin in joined[0].origins):
            lines += verdict(fit, most)
    if joined:
        lines += ["", "With links from several files:", *verdict(Fit(joined, untried), most)]
    return lines


def _section(paths: list[Path], origin: int, max_bytes: float) -> _Section:
    with Container(paths[0], max_bytes) as file:
        inspection = Inspection(file)
        remark, known = _own_format(file)
        lines = [f"{paths[0]}: {file.format}, {show_bytes(file.size)}", *inspection.table()]
    lines += remark + _series_lines(paths)
    found = inspection.candidates()
    return _Section(lines, None if known else suggest(found), _in_files(found, paths, origin))


def _has_all_links(fit: Fit) -> bool:
    return any(len(s.guesses) > 1 and s.guesses[-1].role == "direct" for s in fit.suggestions[:1])


def _numbered_groups(paths: list[Path], max_bytes: float) -> list[list[Path]]:
    """Files go together if their names differ only in numbers, and their variables not at all."""
    by_name, groups = defaultdict(list), defaultdict(list)
    for path in paths:
        by_name[re.sub(r"[0-9]+", "#", str(path))].append(path)
    for name, alike in by_name.items():
        for path in natural_order(alike):
            shapes: list[tuple[str, tuple[int, ...]]] = []
            if len(alike) > 1:
                with Container(path, max_bytes) as file:
                    shapes = [(key, v.shape) for key, v in file.variables().items() if v.fetch]
            groups[name, *shapes].append(path)
    return list(groups.values())


def _own_format(file: Container) -> tuple[list[str], bool]:
    """What to say of a native or a solution file, and whether that says it all."""
    if is_solution(file):
        return ["It holds designs from risbc solve, and no channels."], True
    if not is_native(file):
        return [], False
    try:
        sizes = show_sizes(agreed_sizes(list(native_links(file).values())))
    except InputError as error:
        return [f"It has the native names, but cannot be read by them. {error}"], False
    return [f"A native channel file, which needs no mapping: {sizes}"], True


def _series_lines(paths: list[Path]) -> list[str]:
    if len(paths) == 1:
        return []
    pattern = _pattern(paths)
    name = f"give {shlex.quote(pattern)} as the file" if pattern else "give them all"
    return [
        f"These hold the same variables: {show_files(paths)}.",
        f"To solve them as one batch, {name}. Its B is the sum of theirs.",
    ]


def _pattern(paths: list[Path]) -> str | None:
    """A pattern that matches these files and no other."""
    pattern = common_pattern(paths)
    return pattern if matching_files(Path(pattern)) == paths else None


def _in_files(candidates: list[Candidate], paths: list[Path], origin: int) -> list[Candidate]:
    """The candidates under their files' names: file by file, and as realizations of a pattern."""
    places = [(str(path), 1) for path in paths]
    if len(paths) > 1 and (pattern := _pattern(paths)):
        places.append((pattern, len(paths)))
    return [
        each._replace(
            sources=(f"{place}:{each.sources[0]}".removesuffix(":array"),),
            files=count,
            origin=origin,
        )
        for place, count in places
        for each in candidates
    ]
