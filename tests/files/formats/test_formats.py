import argparse
import collections
import shutil
import struct
import subprocess
import zipfile

import numpy as np
import pytest
import scipy.io
import torch
import torch.utils.serialization

import risbc_torch as rb
from risbc_torch.files.formats.container import Container

OCTAVE_SCRIPT = """
F = reshape(1:24, 2, 3, 4) + 0.5i; R = [1 NaN; Inf -Inf; NA 2]; I = int16([1 2; 3 4]);
text = "a\\n# name: no\\n# type: scalar"; span = 1:3; D = eye(2); S = sparse(D); yes = true;
k = 2; f = @(x) x + k; c = num2cell(reshape(1:12, 3, 4)); c{2, 1} = 'a'; nothing = [];
s.tags = ['ab'; 'cd']; s.F = F; runs = struct('a', {1, 2, 3}); global shared; shared = 4; last = 7;
clear k; save text; save -hdf5 hdf5; clear f; save -v7 v7; save -v4 v4 R last
"""


def values(path):
    with Container(path) as file:
        found = file.variables()
        assert all(
            file.find(name).shape == each.shape for name, each in found.items() if each.fetch
        )
        return {name: each.read() if each.fetch else each for name, each in found.items()}


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_files_that_octave_itself_writes(tmp_path):
    subprocess.run(["octave-cli", "--eval", OCTAVE_SCRIPT], cwd=tmp_path, check=True)
    expected = np.arange(1, 25).reshape(2, 3, 4, order="F") + 0.5j
    for name in ("v4", "text", "hdf5", "v7"):
        found = values(tmp_path / name)
        np.testing.assert_array_equal(found["R"], [[1, np.nan], [np.inf, -np.inf], [np.nan, 2]])
        assert found["last"].item() == 7
        if name != "v4":
            np.testing.assert_array_equal([found["F"], found["s.F"]], [expected] * 2)
            np.testing.assert_array_equal(found["I"], [[1, 2], [3, 4]])
            assert found["runs.a"].ravel().tolist() == [1, 2, 3]
            assert (found["c{2,4}"].item(), found["shared"].item()) == (11, 4)
            assert found["text"].text == "a\n# name: no\n# type: scalar"
            assert not {"no", "k"} & set(found)


SHORT_FORMS = {
    "diag([1i 2])": (
        "complex diagonal matrix\n# rows: 2\n# columns: 2\n(0,1)\n(2,0)",
        [[1j, 0], [0, 2]],
    ),
    "eye(3, 1)": ("diagonal matrix\n# rows: 3\n# columns: 1\n1", [[1], [0], [0]]),
    "single(eye(2))": ("float diagonal matrix\n# rows: 2\n# columns: 2\n1\n1", np.eye(2)),
    "eye(3)(:, [2 3 1])": (
        "permutation matrix\n# size: 3\n# orient: c\n2\n3\n1",
        np.eye(3)[:, [1, 2, 0]],
    ),
    "1:4": ("double_range\n# base, limit, increment\n1 4 1", [[1, 2, 3, 4]]),
    "5:-2:0": ("range\n# base, limit, increment\n5 0 -2", [[5, 3, 1]]),
    "0:0.1:0.3": ("double_range\n# base, limit, increment\n0 0.3 0.1", [[0, 0.1, 0.2, 0.3]]),
    "2 * ones(1, 3)": ("range\n# base, length, increment\n2 3 0", [[2, 2, 2]]),
}


@pytest.mark.parametrize(("text", "expected"), SHORT_FORMS.values(), ids=SHORT_FORMS)
def test_short_forms_of_octave_text(tmp_path, text, expected):
    (tmp_path / "x").write_text(f"# name: x\n# type: {text}\n\n\n# name: y\n# type: scalar\n7\n")
    found = values(tmp_path / "x")
    assert (found["x"].tolist(), found["y"].item()) == (np.asarray(expected).tolist(), 7)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_short_forms_that_octave_itself_writes(tmp_path):
    script = f"x = {{{', '.join(f'({code})' for code in SHORT_FORMS)}}}; save text; save -hdf5 hdf5"
    subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, check=True)
    for name in ("text", "hdf5"):
        with Container(tmp_path / name) as file:
            for place, (_, expected) in enumerate(SHORT_FORMS.values(), 1):
                assert file.find(f"x{{{place}}}").read().tolist() == np.asarray(expected).tolist()


def test_a_short_form_is_expanded_only_within_the_limit(tmp_path):
    (tmp_path / "x").write_text("# name: x\n# type: range\n# base, limit, increment\n1 1e12 1\n")
    with Container(tmp_path / "x") as file:
        assert file.find("x").shape == (1, 10**12)
        with pytest.raises(rb.InputError, match="past the limit"):
            file.find("x").read()


def test_octave_text_with_windows_line_ends_or_missing_numbers(save, links):
    path = save("octave-text", F=links[0])
    content = path.read_bytes()
    path.write_bytes(content.replace(b"\n", b"\r\n"))
    np.testing.assert_array_equal(values(path)["F"], links[0])
    path.write_bytes(b"".join(content.splitlines(keepends=True)[:-9]))
    with pytest.raises(rb.InputError, match="truncated"):
        values(path)


def test_matlab_v4(links, tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"note": "text", "F": links[0][0], "n": np.int16([[3]])}, format="4")
    found = values(path)
    np.testing.assert_array_equal(found["F"], links[0][0])
    assert (found["note"].text, found["n"].item()) == ("text", 3)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(rb.InputError, match="truncated"):
        values(path)


def element(code, data):
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


def test_a_matlab_object_is_listed(save):
    path = save("v5", x=np.ones((1, 1)))
    content = path.read_bytes()
    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    path.write_bytes(
        content + element(14, element(6, struct.pack("<II", 17, 0)) + names + content[128:])
    )
    assert values(path)["T"].kind == "a MATLAB object (table)"


def test_an_array_that_declares_four_bytes_too_many_as_in_octave(save, links):
    path = save("v5", s={"tags": np.array(["ab", "cd"]), "F": links[0]})
    content = path.read_bytes()
    assert content.count(struct.pack("<II", 14, 48)) == 1
    path.write_bytes(content.replace(struct.pack("<II", 14, 48), struct.pack("<II", 14, 52)))
    np.testing.assert_array_equal(values(path)["s.F"], links[0])


def test_a_matlab_text_with_no_axes_never_reaches_scipy(save):
    path = save("v5", s={"note": "label"})
    old, new = struct.pack("<4I", 5, 8, 1, 5), struct.pack("<4I", 5, 2, 1, 5)
    path.write_bytes(path.read_bytes().replace(old, new))
    assert "damaged" in values(path)["s"].cure


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_torch_files_agree_with_torch(links, tmp_path, protocol, zipped):
    base = torch.tensor(links[0])
    tensors = {
        "view": base[1:, ::2].mT,
        "negated": base.clone().conj().imag,
        "shared": base[0].expand(3, -1, -1),
        "parameter": torch.nn.Parameter(base.real.float()),
        "brain": base.real.bfloat16(),
        "count": torch.tensor(7),
    }
    others = {
        "noise": np.float64(1e-13),
        "array": np.asfortranarray(links[1]),
        "turned": links[0].transpose(1, 2, 0),
        "number": 1 + 2j,
        "ordered": collections.OrderedDict(x=base),
        "arguments": argparse.Namespace(rate=1),
        "objects": np.array([None]),
        "sparse": base.real.to_sparse(),
    }
    options = {"pickle_protocol": protocol, "_use_new_zipfile_serialization": zipped}
    torch.save(tensors | others, tmp_path / "x.pt", **options)
    found = values(tmp_path / "x.pt")
    for name, tensor in tensors.items():
        np.testing.assert_array_equal(found[name], tensor.to(torch.complex128).numpy(force=True))
    for name in ("noise", "array", "turned", "number"):
        np.testing.assert_array_equal(found[name], others[name])
    np.testing.assert_array_equal(found["ordered.x"], links[0])
    assert found["arguments"].kind == "a pickled object (argparse.Namespace)"
    assert found["objects"].kind.startswith("a pickled object")
    assert found["sparse"].kind == "a tensor that is not dense"


def test_a_torch_file_is_held_to_checksums_only_if_it_has_them(links, tmp_path):
    path = tmp_path / "x.pt"
    with torch.utils.serialization.config.patch({"save.compute_crc32": False}):
        torch.save({"F": torch.tensor(links[0])}, path)
    np.testing.assert_array_equal(values(path)["F"], links[0])
    torch.save({"F": torch.tensor(links[0])}, path)
    path.write_bytes(path.read_bytes().replace(links[0].tobytes()[:16], bytes(16)))
    with pytest.raises(rb.InputError, match="damaged"):
        values(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"K\x05K\x07", b"K\xffK\x07"), (b"}q\x00", b"}r\xff\xff\xff\x7f")],
    ids=["past its storage", "huge memo"],
)
def test_a_torch_file_that_declares_more_than_it_holds(save, links, tmp_path, old, new):
    with (
        zipfile.ZipFile(save("torch", F=links[0])) as archive,
        zipfile.ZipFile(tmp_path / "x.pt", "w") as changed,
    ):
        for name in archive.namelist():
            content = archive.read(name)
            changed.writestr(name, content.replace(old, new) if ".pkl" in name else content)
    with pytest.raises(rb.InputError, match="damaged"):
        values(tmp_path / "x.pt")
