import shlex

import numpy as np
import pytest

import risbc_torch as rb
from risbc_torch.files.mappings.description import describe


def inspected(path):
    lines = describe(path, 2**30, every=True)
    return "\n".join(lines), [line.strip() for line in lines if line.startswith("  --")]


def test_every_listed_mapping_loads(save, links):
    f, g, d = links
    path = save("npz", **{"my F": 0.1 * f / abs(f).std(), "g_re": g.real, "g_im": g.imag, "d": d})
    text, mappings = inspected(path)
    assert f"Several mappings fit ({len(mappings)})" in text
    assert mappings[0] == "--bs-ris 'my F:BNM' --ris-user g_re,g_im:BKN --direct d:BKM"
    for flags in mappings:
        words = shlex.split(flags)
        named = {k[2:].replace("-", "_"): v for k, v in zip(words[::2], words[1::2], strict=True)}
        assert len(rb.load_channels(path, convention="plain", **named)) > 1


def test_shape_type_and_power_are_listed(save):
    text, mappings = inspected(save("v7", gain=np.full((2, 3), 0.1, np.float32), bad=[np.nan, 10]))
    rows = [" ".join(line.split()) for line in text.splitlines()]
    assert "gain 2 x 3 float32 -20.0 dB" in rows
    assert "bad 1 x 2 float64 20.0 dB holds NaN or infinity" in rows
    assert "No mapping fits" in text
    assert not mappings


def test_an_axis_of_parts_is_offered(save, links):
    f, g = (np.stack([link.real, link.imag], -1) for link in links[:2])
    assert "--bs-ris F:BNMC --ris-user g:BKNC" in inspected(save("hdf5", F=f, g=g))[1]


def test_a_native_file_needs_no_mapping(save, links):
    text, mappings = inspected(save("npz", bs_ris=links[0], ris_user=links[1]))
    assert "B=5 N=7 M=4 K=3" in text
    assert not mappings


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("liao_v73", "--bs-ris G_all:NMB --ris-user Hi_r_all:NKB --direct Hi_d_all:MKB"),
        ("wang_shared", "--bs-ris H:NM --ris-user h:NK --direct d:MK"),
        ("yahya_cells", "--bs-ris W_all:BNM --ris-user H_all:BKN"),
        ("zhao_struct", "--ris-user channel.backward:KN --direct channel.direct:KM"),
    ],
)
def test_the_true_mapping_of_a_peer_file_is_among_the_first(data_folder, name, flags):
    mappings = inspected(data_folder / "peer_files" / f"{name}.mat")[1]
    assert any(mapping.endswith(flags) for mapping in mappings[:2])


def test_a_variable_past_the_limit_hides_no_other(save, links):
    path = save("v7", huge={"x": np.zeros(10**5)}, F=links[0], g=links[1])
    text = "\n".join(describe(path, 2**16, every=True))
    assert "past the limit of 64 KiB" in text
    assert "--bs-ris F:BNM --ris-user g:BKN" in text


def test_cells_show_their_items(save, links, cells, suggestions):
    f, g, _ = links
    text, found = suggestions(save("v7", c=cells(["label", f[0], g[0]])))
    rows = [" ".join(line.split()[:5]) for line in text.splitlines()]
    assert rows[2:6] == [
        "c 1 x 3 cells",
        "c{1} 1 text 'label'",
        "c{2} 7 x 4 complex128",
        "c{3} 3 x 7 complex128",
    ]
    assert found[0] == {"bs_ris": "c{2}:NM", "ris_user": "c{3}:KN"}


def matlab_order(array):
    return np.moveaxis(array, 0, -1)


LAYOUTS = {
    "per user": lambda f, g, d, cells: (
        {"G": matlab_order(f)}
        | {f"hr{k + 1}": g[:, k].T for k in range(g.shape[1])}
        | {f"hd{k + 1}": d[:, k].T for k in range(g.shape[1])}
    ),
    "cascaded": lambda f, g, d, cells: {"X": (g[..., None] * f[:, None]).T, "Y": d.T},
    "stacked": lambda f, g, d, cells: {
        "T": np.concatenate([g[..., None] * f[:, None], d[:, :, None]], 2).transpose(2, 3, 1, 0)
    },
    "subcarriers": lambda f, g, d, cells: {
        name: link[..., None] * np.arange(1, 12)
        for name, link in zip("XYZ", (f, g, d), strict=True)
    },
    "two surfaces": lambda f, g, d, cells: {
        "X": f.reshape(len(f), 2, 6, -1),
        "Y": g.reshape(len(g), -1, 2, 6),
        "Z": d,
    },
    "singletons": lambda f, g, d, cells: {"X": f[:, None, :, None], "Y": g[:, :, None], "Z": d},
    "table of cells": lambda f, g, d, cells: {
        "A": cells([link[b] for b in range(len(f)) for link in (d, f, g)], (-1, 3))
    },
    "cells of cells": lambda f, g, d, cells: {
        "A": cells([cells(each) for each in zip(f, g, d, strict=True)])
    },
    "beside designs": lambda f, g, d, cells: {
        "X": f,
        "Y": g,
        "Z": d,
        "theta": np.exp(1j * g[:, 0].real),
        "W": d / np.linalg.norm(d, axis=-1, keepdims=True),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("sizes", [(5, 4, 3), (20, 2, 5), (7, 16, 2)], ids="B{0[0]}-M{0[1]}".format)
def test_the_true_mapping_is_among_those_shown(save, cells, suggestions, layout, sizes):
    b, m, k = sizes
    rng, theta = np.random.default_rng(0), np.exp(1j * np.arange(12))
    f, g, d = (rng.normal(size=(b, *shape, 2)) @ [1, 1j] for shape in [(12, m), (k, 12), (k, m)])
    path = save("v7", **LAYOUTS[layout](f, g, d, cells))
    loaded = [rb.load_channels(path, convention="plain", **each) for each in suggestions(path)[1]]
    rows = [each.effective(theta).numpy().conj() for each in loaded if each.sizes == (12, m, k)]
    assert any(each.shape == d.shape and np.allclose(each, g * theta @ f + d) for each in rows)


def test_a_line_of_sight_single_antennas_and_no_surface(save, links, suggestions):
    f, g, d = links
    path = save("v7", G=np.exp(1j * f[0].real), Hr=matlab_order(g), Hd=matlab_order(d))
    assert suggestions(path)[1][0] == {"bs_ris": "G:NM", "ris_user": "Hr:KNB", "direct": "Hd:KMB"}
    path = save("v7", h=f[..., 0].T, g=g[:, 0].T, d=d[:, 0, 0])
    assert {"bs_ris": "h:NB", "ris_user": "g:NB", "direct": "d:B"} in suggestions(path)[1][:2]
    assert suggestions(save("v7", D=matlab_order(d)))[1][0] == {"direct": "D:KMB"}


def test_several_files(save, links, suggestions, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    f, g, d = links
    np.save("F.npy", f)
    save("v7", "direct.mat", Hd=d)
    for number in range(5):
        save("npz", f"user_{number}.npz", G=g[number])
        save("npz", f"draw_{number}.npz", F=f[number], G=g[number])
    expected = {"bs_ris": "F.npy:BNM", "ris_user": "user_*.npz:G:KN", "direct": "direct.mat:Hd:BKM"}
    assert suggestions("F.npy", "direct.mat", "user_*.npz")[1][0] == expected
    text, found = suggestions(*(f"draw_{number}.npz" for number in range(5)))
    assert "give 'draw_*.npz' as the file" in text
    assert found[0] == {"bs_ris": "F:NM", "ris_user": "G:KN"}


def test_each_of_several_complete_files_gets_its_own_mappings(save, links, suggestions):
    f, g, d = links
    first = save("npz", "first.npz", F=f, G=g, D=d)
    second = save("npz", "second.npz", C=g[..., None] * f[:, None], D=d)
    text, found = suggestions(first, second)
    assert {"bs_ris": "F:BNM", "ris_user": "G:BKN", "direct": "D:BKM"} in found
    assert {"cascaded": "C:BKNM", "direct": "D:BKM"} in found
    assert "several files" not in text


@pytest.mark.parametrize(
    ("shapes", "mapping"),
    [
        ({"C": (9, 16, 4), "D": (9, 4)}, {"cascaded": "C:BNM", "direct": "D:BM"}),
        ({"G": (9, 16, 4), "hr": (9, 16)}, {"bs_ris": "G:BNM", "ris_user": "hr:BN"}),
        ({"f": (16,), "g": (16,), "d": ()}, {"bs_ris": "f:N", "ris_user": "g:N", "direct": "d:M"}),
    ],
)
def test_one_user(save, suggestions, shapes, mapping):
    rng = np.random.default_rng(0)
    path = save("npz", **{name: rng.normal(size=(*s, 2)) @ [1, 1j] for name, s in shapes.items()})
    assert suggestions(path)[1][0] == mapping
    assert rb.load_channels(path, convention="plain", **mapping).sizes.users == 1


def test_lines_of_sight_are_not_taken_for_designs(save, links, suggestions):
    f, g = (np.exp(1j * link[0].real) for link in links[:2])
    assert suggestions(save("npz", F=f / 2, G=g))[1][0] == {"bs_ris": "F:NM", "ris_user": "G:KN"}
    assert not suggestions(save("npz", first=f, second=f.conj()))[1]
