import os

import numpy as np
import pytest
import scipy.io
import torch

import risbc_torch as rb
from risbc_torch.files import writing
from risbc_torch.files.atomic import atomic_write, check_writable
from risbc_torch.files.chunked_writing import Spool
from risbc_torch.files.reading import open_channels


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("sizes", [(5, 7, 4, 3), (1, 1, 1, 1), (4, 4, 1, 4)])
def test_channels_round_trip(rayleigh, tmp_path, monkeypatch, suffix, sizes):
    monkeypatch.setattr(writing, "_PIECE_BYTES", 2000)
    channels, path = rayleigh(*sizes), tmp_path / f"c{suffix}"
    weights = tuple(range(1, sizes[3] + 1))
    rb.save_channels(path, channels, power="0 dBm", noise=1e-9, weights=weights)
    with open_channels(path) as source:
        loaded = source.read(0, len(source)).to(channels.device)
        assert source.defaults == {"power": 1e-3, "noise": 1e-9, "weights": weights}
    assert all(map(torch.equal, vars(loaded).values(), vars(channels).values()))
    stored = dict(np.load(path)) if suffix == ".npz" else scipy.io.loadmat(path)
    assert (stored["format_version"].item(), stored["convention"].item()) == (1, "hermitian")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("antennas", [1, 4])
def test_cascaded_channels_round_trip(links, tmp_path, suffix, antennas):
    f, g, d = links
    cascaded, direct = (g[..., None] * f[:, None])[..., :antennas], d[..., :antennas]
    path = tmp_path / f"c{suffix}"
    rb.save_channels(path, rb.Channels.from_cascaded(cascaded, direct))
    stored = dict(np.load(path)) if suffix == ".npz" else scipy.io.loadmat(path)
    np.testing.assert_array_equal(stored["direct"], direct)
    assert stored["convention"].item() == "plain"
    loaded = rb.load_channels(path)
    np.testing.assert_array_equal(loaded.cascaded, cascaded)
    np.testing.assert_array_equal(loaded.direct, direct.conj())


def test_a_failed_write_names_its_file(tmp_path):
    with pytest.raises(OSError, match=r"No space.*kept"), atomic_write(tmp_path / "kept"):
        raise OSError(28, "No space left on device")


def test_shared_single_and_absent_links_are_saved(links, tmp_path):
    f = torch.tensor(links[0][0], dtype=torch.complex64, requires_grad=True).conj()
    rb.save_channels(tmp_path / "c.npz", rb.Channels(f, links[1]))
    loaded = rb.load_channels(tmp_path / "c.npz")
    assert loaded.direct is None
    assert torch.equal(loaded.bs_ris, f.expand(5, -1, -1))


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("c.txt", {}, r"\.npz or \.mat"),
        ("missing/c.npz", {}, "does not exist"),
        ("", {}, "is a folder"),
        ("c.npz", {"noise": [1, 2]}, "one per user"),
    ],
)
def test_bad_outputs_leave_nothing(links, tmp_path, name, options, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.save_channels(tmp_path / name, rb.Channels(*links), **options)
    assert not list(tmp_path.iterdir())


def test_outputs_that_cannot_fit_are_refused_at_once(tmp_path):
    with pytest.raises(rb.InputError, match="limit of 2 GiB"):
        Spool(tmp_path / "c.mat", [2**31])
    with pytest.raises(rb.InputError, match="of disk"):
        Spool(tmp_path / "c.npz", [2**62])


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")

    def interrupted():
        with atomic_write(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and permission bits")
def test_a_write_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "real", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )
    with pytest.raises(rb.InputError, match="also an input"):
        check_writable(link, [path])
