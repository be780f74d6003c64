"""The cache of machine code, tried with a kernel small enough to compile in a moment."""

import os
import subprocess
import sys
from importlib import import_module, invalidate_caches
from pathlib import Path

import numpy as np
import pytest

from risbc_torch.kernels import cache

KERNEL = """
import numpy as np
from risbc_torch.kernels.language.records import Record, pointer
from small.constants import FACTOR
from small.parts import offset

class Target(Record):
    address: int

def entry(target: Target) -> None:
    pointer(target.address, np.float64)[0] = FACTOR * 10 + offset()
"""
PART = "from risbc_torch.kernels.language import compiled\n@compiled\ndef offset(): return {}\n"
CALL = """
import numpy as np
from risbc_torch.kernels.cache import machine_code
from small.kernel import Target, entry
out = np.zeros(1)
target = Target(address=out.ctypes.data)
machine_code("small", entry)(target.location)
print(out[0])
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "small").mkdir()
    files = {"kernel": KERNEL, "parts": PART.format(2), "constants": "FACTOR = 1", "__init__": ""}
    for name, text in files.items():
        (tmp_path / "small" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path


@pytest.fixture
def call(folder, capsys):
    """Import the kernel afresh and run it. Gives its result, and whether it was compiled."""

    def run():
        invalidate_caches()
        module, out = import_module("small.kernel"), np.zeros(1)
        target = module.Target(address=out.ctypes.data)
        try:
            cache.machine_code("small", module.entry)(target.location)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "small"]:
                del sys.modules[name]
        notice = capsys.readouterr().err.splitlines()
        assert len(notice) <= 1
        return out[0], bool(notice)

    return run


def stored(folder):
    return list(folder.glob("cache/*/*.kernel"))


def test_a_change_in_another_file_is_noticed(folder, call):
    assert [call(), call()] == [(12, True), (12, False)]
    (folder / "small" / "constants.py").write_text("FACTOR = 3")
    assert call() == (32, True)
    (folder / "small" / "parts.py").write_text(PART.format(4))
    assert call() == (34, True)


@pytest.mark.parametrize("damage", [b"", "cut", "flipped"])
def test_a_damaged_file_is_replaced(folder, call, damage):
    call()
    (path,) = stored(folder)
    good = path.read_bytes()
    flipped = good[:500] + bytes([good[500] ^ 1]) + good[501:]
    path.write_bytes({"cut": good[:-9], "flipped": flipped}.get(damage, damage))
    assert [call(), call()] == [(12, True), (12, False)]


def test_a_folder_that_cannot_be_written_costs_only_time(folder, call):
    (folder / "cache").write_text("A file is in the way, which stops even the superuser.")
    assert [call(), call()] == [(12, True), (12, True)]


def test_the_users_folder_serves_a_read_only_installation(folder, call, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(folder / "cache"))
    blocked, own = folder / "small" / "kernel.py" / "cache", cache.cache_folders()[1]
    monkeypatch.setattr(cache, "cache_folders", lambda: [blocked, own])
    assert [call(), call()] == [(12, True), (12, False)]
    assert len(stored(folder)) == 1


def test_old_versions_are_removed(folder, call, monkeypatch):
    monkeypatch.setattr(cache, "_KEPT_VERSIONS", 1)
    call()
    os.utime(stored(folder)[0], (0, 0))
    (folder / "small" / "constants.py").write_text("FACTOR = 3")
    assert [call(), call()] == [(32, True), (32, False)]
    assert len(stored(folder)) == 1


def test_processes_that_start_at_once_compile_once(folder):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    shards = [
        subprocess.Popen([sys.executable, "-c", CALL], env=environment, **pipes) for _ in range(3)
    ]
    results, notices = zip(*(shard.communicate() for shard in shards), strict=True)
    assert results == ("12.0\n",) * 3
    assert "".join(notices).count("Compiling") == 1


def test_the_fingerprints_reach_every_file_of_machine_code():
    folder = Path(cache.__file__).parent
    homes = [f"methods.{path.parent.name}.method" for path in folder.glob("methods/*/method.py")]
    kernels = [
        import_module(f"risbc_torch.kernels.{home}") for home in (*homes, "search.fixed_surface")
    ]
    reached = {Path(m.__file__) for kernel in kernels for m in cache._modules(kernel.design_all)}
    missed = set(folder.rglob("*.py")) - reached
    assert {path.name for path in missed if path.parent.name == "language"} == set()
    # The numbers of `precision` enter by their values, where they are imported.
    assert {path.name for path in missed} == {"__init__.py", "runner.py", "precision.py"}
