"""Today's code against the last release. Each runs in a process of its own, and they take turns."""

import json
import os
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from benchmarks.settings import OBJECTIVES, setting

RELEASE = "e70d9c9"
ROOT = Path(__file__).parent.parent
# The setting, the method, and whether each realization has a call of its own.
CASES = [
    ("guo", "joint", False),
    ("small-rate", "joint", False),
    ("guo", "joint", True),
    *((name, "joint", False) for name in OBJECTIVES),
    ("large", "orthogonal", False),
    ("small-rate", "orthogonal", False),
    ("large", "admm", False),
    ("small-rate", "admm", False),
    ("large", "sdr", False),
    ("small-rate", "fp", False),
    *(("guo", method, False) for method in ("no-ris", "random-ris", "dft-ris")),
    ("large", "draw", False),
]


@contextmanager
def worker(folder):
    """A function that has a process time one case, with the package in `folder`."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT)))}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-m", "benchmarks.worker"]
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:
        assert Path(json.loads(process.stdout.readline())).parent.parent.samefile(folder)

        def ask(**case):
            print(json.dumps(case), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    command = ["git", "archive", "-o", folder / "package.zip", RELEASE, "risbc_torch"]
    if subprocess.call(command, cwd=ROOT):
        pytest.skip(f"this clone does not have commit {RELEASE}")
    with zipfile.ZipFile(folder / "package.zip") as archive:
        archive.extractall(folder)
    with worker(folder) as old, worker(ROOT) as new:
        yield old, new


@pytest.mark.parametrize(("name", "method", "singly"), CASES)
def test_release(benchmark, workers, batch, quick, name, method, singly):
    setting(name, 1)  # Skips if its data is missing.
    old, new = workers
    count = min(batch, 20) if singly else batch
    case = {"name": name, "method": method, "count": count, "calls": count if singly else 1}
    turns = {
        "old": lambda: old(**case, threads=2),
        "new": lambda: new(**case, threads=2),
        "one thread": lambda: new(**case, threads=1),
    }
    if method in ("joint", "orthogonal"):
        turns["torch"] = lambda: new(**case, threads=2, engine="torch")
        turns["released torch"] = lambda: old(**case, threads=2, engine="torch")
    results = {label: [] for label in turns}

    def take_turns():
        for label, turn in turns.items():
            results[label].append(turn())

    benchmark.pedantic(take_turns, rounds=1 if quick else 5)
    benchmark.extra_info.update(
        setting=name,
        solver=method,
        singly=singly,
        each={label: min(r["seconds"] for r in runs) / count for label, runs in results.items()},
        objective=results["new"][0]["objective"] / results["old"][0]["objective"],
    )
