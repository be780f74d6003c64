import h5py
import numpy as np
import pytest
import scipy.io
import torch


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
                data[place] = put(store, f"r{len(store)}", value[place]).ref
        elif np.iscomplexobj(value):
            data = np.empty(value.shape, [("real", value.real.dtype), ("imag", value.real.dtype)])
            data["real"], data["imag"] = value.real, value.imag
        else:
            data = value
        return group.create_dataset(name, data=data.T)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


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
    "hdf5": write_hdf5,
    "npz": write_npz,
    "zipped": lambda path, variables: write_npz(path, variables, np.savez_compressed),
    "torch": write_torch,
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
