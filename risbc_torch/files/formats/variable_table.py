"""The variables of a file as a table, with each array's shape, type and mean power."""

import math

import numpy as np

from risbc_torch.files.formats.container import UNREADABLE
from risbc_torch.files.formats.variable_names import MAX_LISTED
from risbc_torch.files.formats.variables import Variable
from risbc_torch.model.errors import InputError

# The most entries of one array that are read, so that a huge file is listed at once.
_SAMPLE_ENTRIES = 2**20
# Cells are read one by one, and each may hold a single number.
_CELL_SAMPLE_ENTRIES = 2**16


def variable_table(variables: dict[str, Variable]) -> list[str]:
    """One line per variable, under a heading."""
    rows = [("variable", "shape", "type", "mean power", "")]
    for name, variable in variables.items():
        power, remarks = _measure(variable)
        shape = " x ".join(map(str, variable.shape))
        rows.append((name, shape, variable.kind, power, "; ".join(remarks)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(variables) >= MAX_LISTED:
        lines.append(f"  (the list ends after {MAX_LISTED})")
    return lines


def _measure(variable: Variable) -> tuple[str, list[str]]:
    """The mean power, and remarks."""
    if variable.kind == UNREADABLE:
        return "", [variable.cure]
    if variable.fetch is None or not variable.size:
        return "", [] if variable.text is None else [repr(variable.text[:60])]
    corner = list(variable.shape)
    most = _CELL_SAMPLE_ENTRIES if variable.kind.startswith("cells") else _SAMPLE_ENTRIES
    while math.prod(corner) > most:
        corner[corner.index(max(corner))] = max(corner) // 2
    try:
        values = variable.read(tuple(map(slice, corner)))
    except InputError as error:
        return "", [str(error)]
    finite, remarks = np.isfinite(values), []
    with np.errstate(all="ignore"):
        powers = np.abs(np.where(finite, values, 0).astype(np.complex128)) ** 2
        power = f"{10 * np.log10(powers.sum() / finite.sum()):z.1f} dB"
    if values.size < variable.size:
        remarks.append("from its first entries")
    if not finite.all():
        remarks.append("holds NaN or infinity")
    if values.size == 1:
        remarks.append(f"= {values.item():.6g}")
    elif np.iscomplexobj(values):
        # Designs are often saved beside channels, in arrays of the same sizes.
        if np.allclose(powers, 1, atol=1e-3):
            remarks.append("modulus 1: phases, or a line of sight?")
        elif any(np.allclose(powers.sum(axis), 1, atol=1e-3) for axis in range(powers.ndim)):
            remarks.append("unit norm: precoders?")
    return power, remarks
