"""What a file holds, and how it could be read as channels."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from risbc_torch.files.formats.container import UNREADABLE, Container
from risbc_torch.files.formats.variable_names import MAX_LISTED
from risbc_torch.files.formats.variables import Variable
from risbc_torch.files.mappings.native import CASCADED_CONVENTIONS, CONVENTIONS
from risbc_torch.files.mappings.suggestions import Candidate, Fit
from risbc_torch.model.errors import InputError

SHOWN_MAPPINGS = 8

_SAMPLE_ENTRIES = 2**20
# Cells are read one by one, and each may hold a single number.
_CELL_SAMPLE_ENTRIES = 2**16
_IMAGINARY = {"real": "imag", "Real": "Imag", "REAL": "IMAG", "re": "im", "Re": "Im", "r": "i"}
_PHASES = "constant modulus: phases, or a line of sight?"
_PRECODERS = "unit norm: precoders?"
# A row whose mean power is this many times above or below all the others' is of another kind.
_ODD_ROW = 4


class _Entry(NamedTuple):
    """A variable with its mean power and remarks, and whether it could be a link."""

    variable: Variable
    power: str = ""
    remarks: Sequence[str] = ()
    possible: bool = False
    odd_rows: frozenset[tuple[int, int]] = frozenset()


class Inspection:
    """The variables of a file, as a table and as candidates for the links."""

    def __init__(self, file: Container) -> None:
        self._entries = {name: _measure(each) for name, each in file.variables().items()}
        self._matlab = file.matlab

    def table(self) -> list[str]:
        """One line per variable, under a heading."""
        rows = [("variable", "shape", "type", "mean power", "")]
        for name, (variable, power, remarks, *_) in self._entries.items():
            shape = " x ".join(map(str, variable.shape))
            rows.append((name, shape, variable.kind, power, "; ".join(remarks)))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return lines + [f"  (the list ends after {MAX_LISTED})"] * (len(rows) > MAX_LISTED)

    def candidates(self) -> list[Candidate]:
        """The arrays, and pairs of a real and an imaginary part, that could be links."""
        real = {
            name: entry.variable.shape
            for name, entry in self._entries.items()
            if entry.power and "complex" not in entry.variable.kind
        }
        found, paired = [], set()
        for name, shape in real.items():
            for partner in _imaginary_names(name):
                if real.get(partner) == shape and name not in paired and math.prod(shape) > 1:
                    paired |= {name, partner}
                    found.append(Candidate((f"{name},{partner}",), shape, False, self._matlab))
        possible = {
            n: each for n, each in self._entries.items() if each.possible and n not in paired
        }
        any_complex = bool(found) or any(name not in real for name in possible)
        for name, (variable, _, remarks, _, odd_rows) in possible.items():
            phases = _PHASES in remarks
            stray_real = any_complex and name in real and not phases and 2 not in variable.shape
            candidate = Candidate(
                (name,),
                variable.shape,
                real=name in real,
                batch_last=self._matlab and not variable.kind.startswith("cells"),
                phases=phases,
                doubtful=stray_real or _PRECODERS in remarks,
                odd_rows=odd_rows,
            )
            found.append(candidate)
        return found


def verdict(fit: Fit, most: int | None = SHOWN_MAPPINGS) -> list[str]:
    """How many mappings fit, and the first `most` of them as flags."""
    found = fit.suggestions
    elsewhere = "If other files hold other links, inspect them together."
    if not found:
        return [
            "No mapping fits: it seems to hold no channels, or not all their links. Real arrays "
            "without negative entries, phases and unit-norm vectors were taken for results. If "
            f"they are channels, name them: --bs-ris NAME:AXES. {elsewhere}"
        ]
    lines = ["One mapping fits the shapes:"]
    if len(found) > 1:
        ties = " and ".join(found[0].ties)
        cause = f"{ties}, so shapes" if ties else "shapes alone"
        lines = [
            f"Several mappings fit ({len(found)}): {cause} cannot name the axes. Choose by the "
            "script that wrote the file:"
        ]
    for each in found[:most]:
        remark = ", no surface" * ("N" not in each.sizes)
        remark += f", with row {each.row} as the direct link" * (each.row is not None)
        lines += [f"  # {show_sizes(each.sizes)}{remark}", f"  {each.flags}"]
    if most is not None and len(found) > most:
        lines.append(f"  # and {len(found) - most} more, which risbc inspect --all lists")
    if fit.untried:
        lines.append(f"The {fit.untried} smallest arrays were not tried.")
    lines += [elsewhere] * (len(found[0].guesses) == 1)
    rows = CASCADED_CONVENTIONS if found[0].guesses[0].role == "cascaded" else CONVENTIONS
    choice = " or ".join(f"--convention {name} ({row})" for name, row in rows.items())
    return [*lines, f"Add {choice}: no file reveals which."]


def show_sizes(sizes: dict[str, int]) -> str:
    """Sizes such as `B=5 N=8`."""
    return " ".join(f"{letter}={size}" for letter, size in sizes.items())


def _imaginary_names(name: str) -> Iterator[str]:
    """Names such as `H_im` for `H_re`. A lone r is not tried: Hr and Hi are often two links."""
    for real, imaginary in _IMAGINARY.items():
        for match in re.finditer(real if len(real) > 1 else r"(?<=[./])r$", name):
            yield name[: match.start()] + imaginary + name[match.end() :]


def _measure(variable: Variable) -> _Entry:
    if variable.kind == UNREADABLE:
        return _Entry(variable, remarks=[variable.cure])
    if variable.fetch is None or not variable.size:
        return _Entry(variable, remarks=[] if variable.text is None else [repr(variable.text[:60])])
    corner = list(variable.shape)
    most = _CELL_SAMPLE_ENTRIES if variable.kind.startswith("cells") else _SAMPLE_ENTRIES
    while math.prod(corner) > most:
        corner[corner.index(max(corner))] = max(corner) // 2
    try:
        values = variable.read(tuple(map(slice, corner)))
    except InputError as error:
        return _Entry(variable, remarks=[str(error)], possible=True)
    finite = np.isfinite(values)
    remarks = ["from its first entries"] * (values.size < variable.size)
    remarks += ["holds NaN or infinity"] * (not finite.all())
    with np.errstate(all="ignore"):
        powers = np.abs(np.where(finite, values, 0).astype(np.complex128)) ** 2
        power = f"{10 * np.log10(powers.sum() / finite.sum()):z.1f} dB"
    if values.size == 1:
        return _Entry(
            variable, power, [*remarks, f"= {values.item():.6g}"], np.iscomplexobj(values)
        )
    possible = np.iscomplexobj(values) or bool((values < 0).any())
    # Designs are often saved beside channels, in arrays of the same sizes.
    normalized = any(np.allclose(powers.sum(axis), 1, atol=1e-3) for axis in range(powers.ndim))
    level = powers.flat[0] if normalized else 1
    if np.allclose(powers, level, rtol=1e-3, atol=0) and (possible or min(values.shape) > 1):
        return _Entry(variable, power, [*remarks, _PHASES], possible=True)
    remarks += [_PRECODERS] * (possible and normalized)
    return _Entry(variable, power, remarks, possible, frozenset(_odd_rows(powers)))


def _odd_rows(powers: np.ndarray) -> Iterator[tuple[int, int]]:
    for axis, size in enumerate(powers.shape):
        rows = np.moveaxis(powers, axis, 0).reshape(size, -1).mean(1)
        for row in (0, size - 1) if size > 2 else ():
            others = np.delete(rows, row)
            if not others.min() / _ODD_ROW <= rows[row] <= others.max() * _ODD_ROW:
                yield axis, row
