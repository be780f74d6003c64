"""Every realization of a study, for other tools: CSV, netCDF and MATLAB."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from risbc_torch.files.atomic import atomic_write, check_writable
from risbc_torch.model.errors import InputError
from risbc_torch.model.labelled import realization_table
from risbc_torch.report.csv_file import write_csv
from risbc_torch.report.tables import cells

EXPORT_FORMAT = 1
# MATLAB reads no larger variable from a version 5 file.
_MAT_LIMIT_BYTES = 2**31
_CSV_FIELDS = ("status", "solved", "objective", "upper_bound", "iterations", "seconds", "sinr")


def check_export(path: Path) -> None:
    """Refuse, before any work, a file of an unknown kind or one that cannot be written."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot export to {path}. End the name in {' or '.join(_WRITERS)}.")
    check_writable(path)


def export(results: xr.Dataset, path: Path) -> None:
    """Write the results in the format that the name's ending says."""
    check_export(path)
    _WRITERS[path.suffix.lower()](results.assign_attrs(format=EXPORT_FORMAT), path)


def _rows(results: xr.Dataset) -> Iterator[pd.DataFrame]:
    fields = [name for name in _CSV_FIELDS if name in results]
    for place, cell in cells(results[fields]):
        table = realization_table(cell).reset_index()
        described = table.assign(**place, problem=cell["problem"].item(), unit=cell["unit"].item())
        yield described[[*place, *table.columns.drop("solved"), "problem", "unit", "solved"]]


def _write_csv(results: xr.Dataset, path: Path) -> None:
    write_csv(path, _rows(results))


def _write_netcdf(results: xr.Dataset, path: Path) -> None:
    import h5netcdf

    for name, values in list(results.data_vars.items()):
        if values.dtype.kind == "c":
            parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
            results = results.drop_vars([name]).assign(parts)
    # The HDF5 library crashes the process when a write fails, so it never sees the disk.
    # Older xarray would write netCDF 3 to a file object, whatever engine it is given.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        results.dump_to_store(xr.backends.H5NetCDFStore(file))
    with atomic_write(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def _write_mat(results: xr.Dataset, path: Path) -> None:
    from scipy.io import savemat

    contents: dict[str, Any] = dict(results.attrs)
    for name, variable in results.variables.items():
        if variable.nbytes >= _MAT_LIMIT_BYTES:
            raise InputError(
                f"{name} takes {variable.nbytes / 2**30:.1f} GiB, past the 2 GiB of a variable in "
                "a .mat file. Export to .nc, which MATLAB reads with ncread."
            )
        # Text becomes cell arrays. Integers become doubles, as MATLAB rounds all it does with them.
        kinds: dict[str, type] = {"U": object, "O": object, "i": float}
        kind = kinds.get(variable.dtype.kind, variable.dtype)
        contents[_matlab_name(name)] = variable.values.astype(kind)
    contents["dimensions"] = {
        str(name): np.array([_matlab_name(axis) for axis in variable.dims], object)
        for name, variable in results.data_vars.items()
    }
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        savemat(file, contents, long_field_names=True)


def _matlab_name(name: object) -> str:
    return re.sub(r"\W", "_", str(name))


_WRITERS = {".csv": _write_csv, ".nc": _write_netcdf, ".mat": _write_mat}
