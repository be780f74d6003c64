import os
import tracemalloc

import h5py
import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.files.reading import open_channels

PEERS = {
    "liao_v73": ("G_all:NMB Hi_r_all:NKB Hi_d_all:MKB", "hermitian", 0.1897794733, 0.2108715443),
    "wang_shared": ("H:NM h:NK d:MK", "hermitian", 16.03347366, 17.58320114),
    "yahya_cells": ("W_all:BNM H_all:BKN", "plain", 6.860985095e-09, 1.038741630e-08),
    "zhao_struct": (
        "channel.forward:NM channel.backward:KN channel.direct:KM",
        "plain",
        3.961808166e-06,
        1.173812777e-06,
    ),
}


def load(path, mapping, convention="hermitian", **options):
    named = dict(zip(["bs_ris", "ris_user", "direct"], mapping.split(), strict=False))
    return rb.load_channels(path, convention=convention, **named, **options)


def assert_links(channels, f, g, d=None):
    np.testing.assert_array_equal(channels.bs_ris, np.broadcast_to(f, channels.bs_ris.shape))
    np.testing.assert_array_equal(channels.ris_user, g)
    np.testing.assert_array_equal(channels.direct, d)


@pytest.mark.parametrize("name", PEERS)
def test_peer_files_give_their_check_values_and_are_solved(data_folder, device, name):
    mapping, convention, first, last = PEERS[name]
    channels = load(data_folder / "peer_files" / f"{name}.mat", mapping, convention).to(device)
    gains = channels.effective(np.exp(1j * np.arange(channels.sizes.elements))).abs().square()
    assert gains[0, 0].sum().item() == pytest.approx(first, rel=1e-9, abs=0)
    assert gains[-1, -1].sum().item() == pytest.approx(last, rel=1e-9, abs=0)
    problem = rb.SumRate(1, first / 10)
    solution = rb.solve(channels[:2], problem, "joint")
    assert (solution.status == rb.Status.CONVERGED).all()
    assert (solution.objective > rb.solve(channels[:2], problem, "random-ris").objective).all()


def test_every_format_is_told_by_content(save, links, any_format):
    f, g, d = links
    path = save(any_format, G=f.transpose(1, 2, 0), H=g.transpose(2, 0, 1), h=d.transpose(2, 1, 0))
    assert_links(load(path, "G:NMB H:NBK h:MKB"), f, g, d)
    chosen = load(path, "G:NMB H:NBK h:MKB", realizations=[4, 0, 1], users="2,0")
    assert_links(chosen, f[[4, 0, 1]], g[[4, 0, 1]][:, [2, 0]], d[[4, 0, 1]][:, [2, 0]])


def test_native_files_need_no_version_or_mapping(save, links, any_format):
    f, g, d = links
    noise = np.array([[1.0, 2.0, 3.0]])
    path = save(any_format, bs_ris=f[0], ris_user=g, direct=d, power=np.array([[2]]), noise=noise)
    assert_links(rb.load_channels(path), f[0], g, d)
    with open_channels(path, users=[2, 1], realizations=slice(1, None, 2)) as source:
        assert (len(source), source.sizes, source.paths) == (2, (7, 4, 2), [path])
        assert source.defaults == {"power": 2, "noise": (3, 2)}
        assert_links(source.read(1, 9), f[0], g[3:4, [2, 1]], d[3:4, [2, 1]])


def test_parts_precision_and_real_arrays(save, links, any_format):
    f, g, d = links
    parts = np.stack([g.real, g.imag], 1)
    path = save(any_format, re=f.real, im=f.imag, g=parts, d=d.real, s=f.astype(np.complex64))
    assert_links(load(path, "re,im:BNM g:BCKN d:BKM"), f, g, d.real)
    single = load(path, "s:BNM g:BCKN")
    assert single.bs_ris.dtype == torch.complex64
    assert_links(single, f.astype(np.complex64), g)


def test_the_plain_convention_means_the_plain_row(save, links, device):
    f, g, d = links
    channels = load(save("npz", f=f, g=g, d=d), "f:BNM g:BKN d:BKM", "plain").to(device)
    theta = np.exp(1j * np.arange(7))
    np.testing.assert_allclose(channels.effective(theta).cpu().numpy().conj(), g * theta @ f + d)


@pytest.mark.parametrize("kind", ["v7", "v73", "octave-text", "octave-hdf5"])
def test_matlab_structs_and_cells(save, links, cells, kind):
    f, g, d = links
    columns = cells([g[b, k][:, None] for k in range(3) for b in range(5)], (3, 5))
    records = cells([{"d": each} for each in d], (5, 1))
    path = save(kind, s={"inner": {"F": cells(f, (1, 5))}}, g=columns, runs=records)
    assert_links(load(path, "s.inner.F:BNM g:KBN runs.d:BKM"), f, g, d)
    assert_links(load(path, "s.inner.F:BNM g:KBN", realizations="2:4"), f[2:4], g[2:4])
    with pytest.raises(rb.InputError, match="differ in shape"):
        load(save(kind, F=cells([f[0], f[1, :3]], (1, 2)), g=g[:2]), "F:BNM g:BKN")


@pytest.mark.parametrize("kind", ["v5", "v73", "octave-text", "octave-hdf5"])
def test_trailing_axes_that_matlab_drops(save, links, kind):
    f, g, d = links
    assert_links(load(save(kind, F=f[0], g=g[0].T), "F:NMB g:NKB"), f[0], g[:1])
    one_antenna = save(kind, bs_ris=f[..., 0], ris_user=g, direct=d[..., 0])
    assert_links(rb.load_channels(one_antenna), f[..., :1], g, d[..., :1])


def test_a_native_matlab_file_that_reads_two_ways_is_refused(save):
    path = save("v5", bs_ris=np.ones((4, 4)), ris_user=np.ones((4, 1, 4)))
    with pytest.raises(rb.InputError, match="Name the axes"):
        rb.load_channels(path)


def test_each_link_from_its_own_file(save, links, tmp_path, monkeypatch):
    f, g, d = links
    main = save("v7", g=g)
    np.save(tmp_path / "F.npy", np.asfortranarray(f).astype(">c16"))
    save("hdf5", "d.h5", **{"run/re": d.real, "run/im": d.imag})
    assert_links(load(main, "F.npy:BNM g:BKN d.h5:run/re,run/im:BKM"), f, g, d)
    monkeypatch.chdir(tmp_path)
    np.save("re.npy", g.real), np.save("im.npy", g.imag)
    assert_links(load(None, "F.npy:BNM re.npy,im.npy:BKN"), f, g)


def test_torch_lists_and_lazy_conjugates(links, tmp_path):
    f, g, _ = links
    content = {"data": {"F": list(torch.tensor(f)), "g": torch.tensor(g).requires_grad_().conj()}}
    torch.save(content, tmp_path / "x.pt")
    assert_links(load(tmp_path / "x.pt", "data.F:BNM data.g:BKN"), f, g.conj())


def test_hdf5_groups_that_contain_themselves(save, links):
    path = save("hdf5", bs_ris=links[0], other=links[1])
    with h5py.File(path, "a") as file:
        file["a"] = file["b"] = file["/"]
    with pytest.raises(rb.InputError, match="It holds"):
        rb.load_channels(path)


@pytest.mark.parametrize("kind", ["hdf5", "v73", "npz", "npy"])
def test_large_files_are_read_chunk_by_chunk(save, tmp_path, kind):
    f = np.arange(4000 * 32 * 4, dtype=complex).reshape(4000, 32, 4)
    np.save(tmp_path / "F.npy", f)
    path = save("npz" if kind == "npy" else kind, F=f, g=np.ones((2, 32)))
    mapping = {"bs_ris": "F.npy:BNM" if kind == "npy" else "F:BNM", "ris_user": "g:KN"}
    with open_channels(path, convention="plain", max_bytes=2**20, **mapping) as source:
        tracemalloc.start()
        chunk = source.read(3000, 3010)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with pytest.raises(rb.InputError, match="past the limit of 1 MiB"):
            source.read(0, 4000)
    np.testing.assert_array_equal(chunk.bs_ris, f[3000:3010])
    assert peak < f.nbytes / 20


@pytest.mark.parametrize("kind", ["v7", "v73", "octave-text", "octave-hdf5"])
def test_items_of_cells(save, links, cells, kind):
    f, g, d = links
    nodes = cells([{"channel": f[0]}, {"channel": g[0]}])
    table = cells([link[b] for b in range(5) for link in links], (5, 3))
    nested = cells([cells(each) for each in zip(*links, strict=True)])
    path = save(kind, A=cells([d[0], f[0], g[0]]), data=cells([{"node": nodes}]), T=table, L=nested)
    assert_links(load(path, "A{2}:NM A{end}:KN A{1}:KM"), f[:1], g[:1], d[:1])
    assert_links(load(path, "A[1]:NM A[-1]:KN A(1):KM"), f[:1], g[:1], d[:1])
    assert_links(load(path, "data{1}.node{1}.channel:NM data.node{2}.channel:KN"), f[:1], g[:1])
    assert_links(load(path, "T{:,1}:BNM T{:,2}:BKN T[:,2]:BKM"), f, g, d)
    assert_links(load(path, "T{4,1}:NM T{9}:KN"), f[3:4], g[3:4])
    assert_links(load(path, "L{:}{1}:BNM L{:}{2}:BKN"), f, g)


def test_struct_arrays(save, links, cells):
    f, g, _ = links
    structs = np.empty((1, 5), [("F", object), ("g", object)])
    structs["F"], structs["g"] = cells(f), cells(g)
    newer = save("v73", "v73.mat", s={"F": cells(f), "g": cells(g)})
    with h5py.File(newer, "a") as file:
        file["s"].attrs["MATLAB_class"] = np.bytes_("struct")
    for path in (save("v7", s=structs), newer):
        assert_links(load(path, "s.F:BNM s.g:BKN"), f, g)
        assert_links(load(path, "s(1).F:NM s(4).g:KN"), f[0], g[3:4])


def test_tuples_and_lists_of_samples(links, tmp_path):
    tensors = tuple(map(torch.tensor, links))
    torch.save(tensors, tmp_path / "x.pt")
    torch.save(list(zip(*tensors, strict=True)), tmp_path / "samples.pt")
    assert_links(load(tmp_path / "x.pt", "array[0]:BNM [1]:BKN x.pt[2]:BKM"), *links)
    assert_links(load(tmp_path / "samples.pt", "[:][0]:BNM [:][1]:BKN [:][2]:BKM"), *links)


def test_digits_pick_an_index(save, links, any_format):
    f, g, d = (link[..., None] * np.arange(1, 14) for link in links)
    path = save(any_format, F=f, G=np.moveaxis(g, 3, 1), D=np.stack([-d, d], -1))
    for index in (0, 2, 10, 12):
        channels = load(path, f"F:BNM{index} G:B{index}KN D:BKM[{index}]1")
        assert_links(channels, f[..., index], g[..., index], d[..., index])
    assert_links(load(path, "F:BNM[-1] G:B0KN D:BKM21"), f[..., 12], g[..., 0], d[..., 2])
    assert_links(load(path, "F:3N[2:]M0 G:30K[:2]N[2:7]"), f[3, 2:, :, 0], g[3:4, :2, 2:, 0])


def test_repeated_letters_merge_axes_with_the_first_the_slowest(save, any_format):
    f, g = np.arange(6 * 8 * 3.0).reshape(6, 8, 3), np.arange(6 * 4 * 8.0).reshape(6, 4, 8)
    path = save(any_format, F=f.reshape(2, 3, 2, 4, 3), G=g.reshape(6, 2, 2, 2, 4).swapaxes(2, 3))
    assert_links(load(path, "F:BBNNM G:BKNKN"), f, g)
    for chosen in ([5, 0, 2, 3], slice(1, 6, 2)):
        assert_links(load(path, "F:BBNNM G:BKNKN", realizations=chosen), f[chosen], g[chosen])


def test_one_variable_per_user(save, links):
    f, g, d = links
    path = save("v7", F=f, g1=g[:, 0].T, rest=g[:, 1:], d1=d[0, :2], d2=d[:, 2])
    named = {"ris_user": ["g1:NB", "rest:BKN"], "direct": ("d1:KM", "d2:BM")}
    channels = rb.load_channels(path, bs_ris="F:BNM", convention="hermitian", users="2,0", **named)
    d[:, :2] = d[0, :2]
    assert_links(channels, f, g[:, [2, 0]], d[:, [2, 0]])


def test_cascaded_channels(save, links):
    f, g, d = links
    theta = np.exp(1j * np.arange(7))
    c = g[..., None] * f[:, None]
    last, first = np.concatenate([c, d[:, :, None]], 2), np.concatenate([d[:, :, None], c], 2)
    path = save("v73", C=c.T, D=d, d=d.conj(), last=last, first=first, c0=c[:, 0], c1=c[:, 1:])
    for cascaded, direct, convention in [
        ("C:MNKB", "D:BKM", "plain"),
        ("C:MNKB", "d:BKM", "hermitian"),
        (["c0:BNM", "c1:BKNM"], "D:BKM", "plain"),
        ("last:BKNM", "last:BK7M", "plain"),
        ("last:BKN[:-1]M", "last:BK[-1]M", "plain"),
        ("first:BKNM", "first:BK0M", "plain"),
    ]:
        channels = rb.load_channels(path, cascaded=cascaded, direct=direct, convention=convention)
        np.testing.assert_allclose(channels.effective(theta).numpy().conj(), g * theta @ f + d)
    with pytest.raises(rb.InputError, match="first or the last row"):
        rb.load_channels(path, cascaded="last:BKNM", direct="last:BK3M", convention="plain")
    native = rb.load_channels(save("npz", cascaded=c, direct=d), users=[1])
    np.testing.assert_allclose(native.effective(theta).numpy().conj(), (g * theta @ f + d)[:, 1:2])


def test_a_file_with_no_surface(save, links):
    channels = rb.load_channels(save("v7", D=links[2]), direct="D:BKM", convention="plain")
    np.testing.assert_array_equal(channels.effective(np.ones(1)).numpy().conj(), links[2])
    problem = rb.SumRate(1, 1)
    expected = rb.solve(rb.Channels.from_plain(*links), problem, "no-ris").objective
    np.testing.assert_allclose(rb.solve(channels, problem, "no-ris").objective, expected, 1e-6)


def test_many_files_in_natural_order(save, links, tmp_path):
    f, g, d = links
    (tmp_path / "[runs]").mkdir()
    for number, rows in {2: [0], 10: [1, 2, 3], 100: [4]}.items():
        save("v7", f"[runs]/draw_{number}.mat", F=f[rows[0]], G=g[rows])
        save("npz", f"own_{number}.npz", bs_ris=f[rows], ris_user=g[rows], power=number, noise=2)
        np.save(tmp_path / f"G_{number}.npy", g[rows])
    np.save(tmp_path / "D.npy", d)
    pattern, shared = tmp_path / "[runs]/draw_*.mat", f[[0, 1, 1, 1, 4]]
    assert_links(load(pattern, "F:NM G:BKN ../D.npy:BKM"), shared, g, d)
    assert_links(load(pattern, "F:NM G:BKN", realizations=[4, 2]), shared[[4, 2]], g[[4, 2]])
    assert_links(load(save("npz", F=f), "F:BNM G_*.npy:BKN"), f, g)
    listed = rb.load_channels([tmp_path / "own_100.npz", tmp_path / "own_2.npz"])
    assert_links(listed, f[[4, 0]], g[[4, 0]])
    with open_channels(tmp_path / "own_*.npz") as source:
        assert_links(source.read(1, 5), f[1:], g[1:])
        assert (source.defaults, len(source.paths)) == ({"noise": 2}, 3)
        assert "differ in their power" in source.notes[0]


def test_more_files_than_may_be_open_at_once(save, links, tmp_path):
    resource = pytest.importorskip("resource")
    for number in range(300):
        save("npz", f"{number}.npz", F=links[0][0] * number, G=links[1][0])
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
    try:
        channels = load(tmp_path / "*.npz", "F:NM G:KN")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    np.testing.assert_array_equal(channels.bs_ris, links[0][0] * np.arange(300)[:, None, None])


def test_a_file_of_one_array_needs_no_name(save, links, tmp_path):
    save("v7", "G.mat", G=links[0], count=np.array(5))
    save("hdf5", "a,b:c.h5".replace(":", ":" * (os.name == "posix")), **{"run/Hr": links[1]})
    name = next(tmp_path.glob("*.h5")).name
    with open_channels(
        bs_ris="G.mat:BNM", ris_user=f"{name}:/run/Hr:BKN", convention="Hermitian", folder=tmp_path
    ) as source:
        assert_links(source.read(0, 5), *links[:2])
