import shlex
import uuid

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from risbc_torch.files.inspection import describe


def as_compound(value):
    if not np.iscomplexobj(value):
        return value
    data = np.empty(value.shape, [("real", value.real.dtype), ("imag", value.real.dtype)])
    data["real"], data["imag"] = value.real, value.imag
    return data


def write_v73(path, variables):
    """MATLAB's layout: reversed axes, a compound for complex numbers, references for cells."""

    def put(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            for key, item in value.items():
                put(struct, key, item)
            return struct
        if value.dtype == object:
            store = group.file.require_group("#refs#")
            data = np.empty(value.shape, h5py.ref_dtype)
            for place in np.ndindex(value.shape):
                data[place] = put(store, uuid.uuid4().hex, value[place]).ref
        else:
            data = as_compound(value)
        return group.create_dataset(name, data=data.T)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def octave_type(value):
    if isinstance(value, dict):
        return "scalar struct"
    if value.dtype == object:
        return "cell"
    single = value.dtype in (np.float32, np.complex64)
    return "float " * single + "complex " * np.iscomplexobj(value) + "matrix"


def write_octave_text(path, variables):
    """As Octave's save: a matrix row by row, and any other array with its first index fastest."""

    def lines(name, value):
        yield from (f"# name: {name}", f"# type: {octave_type(value)}")
        if isinstance(value, dict):
            yield from ("# ndims: 2", " 1 1", f"# length: {len(value)}")
            yield from (line for field in value.items() for line in lines(*field))
            return
        if value.ndim == 2:
            yield from (f"# rows: {value.shape[0]}", f"# columns: {value.shape[1]}")
        else:
            yield from (f"# ndims: {value.ndim}", " " + " ".join(map(str, value.shape)))
        if value.dtype == object:
            yield from (line for item in value.ravel("F") for line in lines("<cell-element>", item))
            return
        form = " ({0.real!r},{0.imag!r})" if np.iscomplexobj(value) else " {!r}"
        rows = value if value.ndim == 2 else value.ravel("F")[:, None]
        yield from ("".join(map(form.format, row)) for row in rows.tolist())
        yield from ("", "")

    body = [line for variable in variables.items() for line in lines(*variable)]
    path.write_text("\n".join(["# Created by Octave 7.3.0", *body, ""]))


def write_octave_hdf5(path, variables):
    """As Octave's save -hdf5: a group of `type` and `value` for each, with reversed axes."""

    def put(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        group["type"] = np.bytes_(octave_type(value))
        if isinstance(value, dict) or value.dtype == object:
            inner = group.create_group("value")
            if not isinstance(value, dict):
                inner["dims"] = value.shape[::-1]
                value = {f"_{number}": item for number, item in enumerate(value.ravel("F"))}
            for key, item in value.items():
                put(inner, key, item)
        else:
            group["value"] = as_compound(value).T

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put(file, name, value)


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def write_torch(path, variables, **options):
    torch.save({name: torch.tensor(value) for name, value in variables.items()}, path, **options)


def write_npz(path, variables, save=np.savez):
    with open(path, "wb") as file:
        save(file, **variables)


WRITERS = {
    "v5": lambda path, variables: scipy.io.savemat(path, variables),
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73": write_v73,
    "octave-text": write_octave_text,
    "octave-hdf5": write_octave_hdf5,
    "hdf5": write_hdf5,
    "npz": write_npz,
    "zipped": lambda path, variables: write_npz(path, variables, np.savez_compressed),
    "torch": write_torch,
    "torch-4": lambda *both: write_torch(*both, pickle_protocol=4),
    "old-torch": lambda *both: write_torch(*both, _use_new_zipfile_serialization=False),
}


@pytest.fixture(params=WRITERS)
def any_format(request):
    return request.param


@pytest.fixture
def save(tmp_path):
    """Write variables in a format, under a name that does not tell the format."""

    def write(kind, name="file.dat", /, **variables):
        WRITERS[kind](tmp_path / name, variables)
        return tmp_path / name

    return write


@pytest.fixture
def links():
    """F, g and d with B = 5, N = 7, M = 4, K = 3."""
    rng = np.random.default_rng(1)
    return [rng.normal(size=(5, *shape, 2)) @ [1, 1j] for shape in [(7, 4), (3, 7), (3, 4)]]


@pytest.fixture
def cells():
    """Make a MATLAB cell array of the items, filled row by row."""

    def make(items, shape=(1, -1)):
        array = np.empty(len(items), object)
        for number, item in enumerate(items):
            array[number] = item
        return array.reshape(shape)

    return make


@pytest.fixture
def inspect():
    """The text of risbc inspect, and the mappings that it offers as keywords of `load_channels`."""

    def run(*paths, every=False):
        lines, offers = describe(paths, 2**30, every), []
        for line in lines:
            if line.startswith("  --") and ":AXES" not in line:
                words = shlex.split(line)
                roles = (flag[2:].replace("-", "_") for flag in words[::2])
                offers.append(dict(zip(roles, words[1::2], strict=True)))
        return "\n".join(lines), offers

    return run
