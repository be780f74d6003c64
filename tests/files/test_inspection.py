import shlex

import numpy as np
import pytest

import risbc_torch as rb
from risbc_torch.files.inspection import describe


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
