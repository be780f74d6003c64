"""What a file holds, and how it could be read as channels."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from risbc_torch.files.atomic import PathLike
from risbc_torch.files.container import MAX_LISTED, UNREADABLE, Container
from risbc_torch.files.links import agreed_sizes
from risbc_torch.files.mappings import Candidate, fitting_mappings
from risbc_torch.files.native import CONVENTIONS, is_native, native_links, stored_text
from risbc_torch.files.variables import Variable
from risbc_torch.model.errors import InputError
from risbc_torch.model.units import show_bytes

SHOWN_MAPPINGS = 8

_SAMPLE_ENTRIES = 2**20
_IMAGINARY = {"real": "imag", "Real": "Imag", "REAL": "IMAG", "re": "im", "Re": "Im", "r": "i"}


class _Entry(NamedTuple):
    """A variable with its mean power and remarks, and whether it could be a link."""

    variable: Variable
    power: str = ""
    remark: str = ""
    possible: bool = False


class Inspection:
    """The variables of a file and the mappings that fit them, as lines of text."""

    def __init__(self, file: Container) -> None:
        self._entries = {name: _measure(each) for name, each in file.variables().items()}
        self._candidates = list(self._find_candidates())
        self.mappings, self._tried = fitting_mappings(self._candidates)

    def table(self) -> list[str]:
        """One line per variable, under a heading."""
        rows = [("variable", "shape", "type", "mean power", "")]
        for name, (variable, power, remark, _) in self._entries.items():
            rows.append((name, " x ".join(map(str, variable.shape)), variable.kind, power, remark))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return lines + [f"  (the list ends after {MAX_LISTED})"] * (len(rows) > MAX_LISTED)

    def verdict(self, most: int | None = SHOWN_MAPPINGS) -> list[str]:
        """How many mappings fit, and the first `most` of them as flags."""
        count = len(self.mappings)
        if not count:
            return [
                "No mapping fits: it seems to hold no channels, or not both links of the surface. "
                "Real arrays without negative entries, phases and unit-norm vectors were taken "
                "for results. If they are channels, or a link is in another file, name them: "
                "--bs-ris FILE:NAME:AXES."
            ]
        lines = ["One mapping fits the shapes:"]
        if count > 1:
            ties = " and ".join(self.mappings[0].ties)
            cause = f"{ties}, so shapes" if ties else "shapes alone"
            lines = [
                f"Several mappings fit ({count}): {cause} cannot name the axes. Choose by the "
                "script that wrote the file:"
            ]
        for mapping in self.mappings[:most]:
            lines += [f"  # {_show_sizes(mapping.sizes)}", f"  {mapping.flags}"]
        if most is not None and count > most:
            lines.append(f"  # and {count - most} more, which risbc inspect --all lists")
        if len(self._candidates) > self._tried:
            lines.append(f"Only the {self._tried} largest arrays were tried.")
        choice = " or ".join(f"--convention {name} ({row})" for name, row in CONVENTIONS.items())
        return [*lines, f"Add {choice}: no file reveals which."]

    def _find_candidates(self) -> Iterator[Candidate]:
        real = {
            name: entry.variable.shape
            for name, entry in self._entries.items()
            if entry.power and "complex" not in entry.variable.kind
        }
        paired = set()
        for name, shape in real.items():
            for partner in _imaginary_names(name):
                if real.get(partner) == shape and name not in paired and math.prod(shape) > 1:
                    paired |= {name, partner}
                    yield Candidate(f"{name},{partner}", shape, real=False)
        for name, entry in self._entries.items():
            if entry.possible and name not in paired:
                yield Candidate(name, entry.variable.shape, real=name in real)


def describe(path: PathLike, max_bytes: float, every: bool) -> list[str]:
    """The text of `risbc inspect`."""
    with Container(path, max_bytes) as file:
        inspection = Inspection(file)
        lines = [f"{path}: {file.format}, {show_bytes(file.size)}", *inspection.table()]
        if stored_text(file, "format") == "risbc_torch solution":
            return [*lines, "It holds designs from risbc solve, and no channels."]
        if is_native(file):
            try:
                sizes = _show_sizes(agreed_sizes(native_links(file)))
                return [*lines, f"A native channel file, which needs no mapping: {sizes}"]
            except InputError as error:
                lines.append(f"It has the native names, but cannot be read by them. {error}")
        return lines + inspection.verdict(None if every else SHOWN_MAPPINGS)


def _show_sizes(sizes: dict[str, int]) -> str:
    return " ".join(f"{letter}={size}" for letter, size in sizes.items())


def _imaginary_names(name: str) -> Iterator[str]:
    """Names such as `H_im` for `H_re`. A lone r is not tried: Hr and Hi are often two links."""
    for real, imaginary in _IMAGINARY.items():
        for match in re.finditer(real if len(real) > 1 else r"(?<=[./])r$", name):
            yield name[: match.start()] + imaginary + name[match.end() :]


def _measure(variable: Variable) -> _Entry:
    if variable.kind == UNREADABLE:
        return _Entry(variable, remark=variable.cure)
    if variable.fetch is None or not variable.size:
        return _Entry(variable, remark="" if variable.text is None else repr(variable.text[:60]))
    corner = list(variable.shape)
    while math.prod(corner) > _SAMPLE_ENTRIES:
        corner[corner.index(max(corner))] = max(corner) // 2
    try:
        values = variable.read(tuple(map(slice, corner)))
    except InputError as error:
        return _Entry(variable, remark=str(error), possible=True)
    finite = np.isfinite(values)
    remarks = ["from its first entries"] * (values.size < variable.size)
    remarks += ["holds NaN or infinity"] * (not finite.all())
    with np.errstate(all="ignore"):
        powers = np.abs(np.where(finite, values, 0).astype(np.complex128)) ** 2
        power = f"{10 * np.log10(powers.sum() / finite.sum()):z.1f} dB"
    possible = values.size > 1 and (np.iscomplexobj(values) or bool((values < 0).any()))
    if values.size == 1:
        remarks.append(f"= {values.item():.6g}")
    elif possible and (guess := _design_like(powers)):
        remarks.append(guess)
        possible = False
    return _Entry(variable, power, "; ".join(remarks), possible)


def _design_like(powers: np.ndarray) -> str | None:
    """Designs are often saved beside channels, in arrays of the same sizes."""
    if np.allclose(powers, 1, atol=1e-3):
        return "modulus 1: phases?"
    if any(np.allclose(powers.sum(axis), 1, atol=1e-3) for axis in range(powers.ndim)):
        return "unit norm: precoders?"
    return None
