"""The usual figure by `risbc run`, beside a SciPy loop that makes the same curves."""

import multiprocessing
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import numpy as np

import risbc_torch as rb
from benchmarks.contest import whitened
from benchmarks.peers import figure
from benchmarks.timing import repeat

STUDY = Path(__file__).with_name("figure.toml")
# The peer solves so many of the study's realizations.
SAMPLE = 100


def run_study(folder, realizations):
    """The seconds of the whole command."""
    command = [sys.executable, "-m", "risbc_torch", "run", STUDY, "--out", folder]
    command += ["--realizations", str(realizations)]
    return repeat(partial(subprocess.run, command, check=True), quick=True)[0][0]


def run_peer(count):
    """The seconds of the loop alone, and the rates (realization, power, curve)."""
    study = tomllib.loads(STUDY.read_text(encoding="utf-8"))
    model = rb.scenario(study["scenario"]["name"])
    channels = model.draw(count)
    powers = np.array([model.problem(power=text).power for text in study["sweep"]["power"]])
    # The same random phases as ours, or chance would hide a difference in quality.
    random_x = rb.solve(channels, model.problem(), "random-ris").theta.numpy().conj()
    draws = list(zip(whitened(channels, model.problem(power=1.0)), random_x, strict=True))
    with multiprocessing.get_context("spawn").Pool(2, figure.use_one_thread) as pool:
        loop = partial(pool.starmap, partial(figure.curves, powers=powers), chunksize=1)
        loop(draws[:4])  # Both processes have started and imported SciPy.
        (seconds,), rates = repeat(partial(loop, draws), quick=True)
    return seconds, np.array(rates)


def test_figure(benchmark, batch, quick, tmp_path):
    sample = 2 if quick else SAMPLE
    run_study(tmp_path / "compiling", 1)
    seconds = benchmark.pedantic(run_study, (tmp_path / "results", batch), rounds=1)
    results = rb.load_results(tmp_path / "results")
    ours = results["objective"].sel(label=list(figure.CURVES))
    ours = ours.transpose("realization", "power", "label").to_numpy()
    assert np.isfinite(ours).all()
    peer_seconds, theirs = run_peer(sample)
    benchmark.extra_info.update(
        realizations=batch,
        sample=sample,
        seconds=seconds,
        in_solvers=float(results["seconds"].sum()),
        peer_seconds=peer_seconds * batch / sample,
        curves=figure.CURVES,
        ours=ours[:sample].mean(0).T.tolist(),
        theirs=theirs.mean(0).T.tolist(),
    )
