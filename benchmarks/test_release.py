"""Today's code against the last release, or the commit of --against, in a process each."""

import json
import os
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from benchmarks.contest import SINGLE_CALLS
from benchmarks.page import ROOT
from benchmarks.settings import EXACT, OBJECTIVES, batch_size

# The setting, the solver, and whether each realization has a call of its own.
CASES = [
    *(
        (name, "admm", singly)
        for singly in (False, True)
        for name in ("paper-sinr", "paper-sum-rate")
    ),
    ("paper-sinr", EXACT, False),
    *(("jiang", solver, False) for solver in ("no-ris", "random-ris", "dft-ris", "evaluate")),
    *((name, "joint", False) for name in ("amplitude", "min_sinr", "one-bit", "jiang")),
    *((name, "joint", False) for name in ("paper-sum-rate", "guo", *OBJECTIVES)),
    ("guo", "joint", True),
    ("paper-sinr", "orthogonal", False),
    ("paper-sum-rate", "orthogonal", False),
    ("paper-sinr", "sdr", False),
    ("paper-sum-rate", "fp", False),
    ("paper-sinr", "draw", False),
]

# The two take turns so often, unless one call of each takes more than so many seconds.
ROUNDS, LONG_ROUND = 2, 2.0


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
def workers(tmp_path_factory, pytestconfig):
    folder, commit = tmp_path_factory.mktemp("release"), pytestconfig.getoption("against")
    command = ["git", "archive", "-o", folder / "package.zip", commit, "risbc_torch"]
    if subprocess.call(command, cwd=ROOT):
        pytest.skip(f"this clone does not have commit {commit}")
    with zipfile.ZipFile(folder / "package.zip") as archive:
        archive.extractall(folder)
    with worker(folder) as old, worker(ROOT) as new:
        yield old, new


@pytest.mark.parametrize(
    ("name", "solver", "singly"),
    CASES,
    ids=[f"{name}-{solver}-{'singly' if singly else 'batch'}" for name, solver, singly in CASES],
)
def test_release(benchmark, pytestconfig, workers, batch, quick, name, solver, singly):
    count = min(batch, SINGLE_CALLS) if singly else batch_size(name, solver, batch)
    case = {"name": name, "solver": solver, "count": count, "batch": 1 if singly else count}

    def take_turns():
        rounds = []
        for _ in range(1 if quick else ROUNDS):
            rounds.append(
                [
                    ask(**case, engine=pytestconfig.getoption("engine"), quick=quick)
                    for ask in workers
                ]
            )
            if sum(turn["seconds"] for turn in rounds[-1]) > LONG_ROUND:
                break
        return list(zip(*rounds, strict=True))

    versions = benchmark.pedantic(take_turns, rounds=1)
    benchmark.extra_info.update(
        commit=pytestconfig.getoption("against"),
        setting=name,
        solver=solver,
        batch=case["batch"],
        each=[min(turn["seconds"] for turn in turns) / count for turns in versions],
    )
    if solver != "draw":
        objectives = np.array([turns[0]["objectives"] for turns in versions])
        solved = np.isfinite(objectives)
        old, new = objectives[:, solved.all(0)].mean(1)
        benchmark.extra_info.update(objective=new / old, solved=solved.sum(1).tolist())
