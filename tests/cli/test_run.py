"""`risbc run` as a batch job: real processes, real signals."""

import os
import signal
import subprocess
import sys
import time
import tomllib

import numpy as np
import pytest

import risbc_torch as rb
from risbc_torch.cli.main import main

STUDY = """realizations = 300
scenario = "paper-sum-rate"
methods = ["random-ris"]
"""
PATIENCE_SECONDS = 120

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and process groups")


@pytest.fixture
def start(tmp_path, device):
    """Start `risbc run` on the small study, with chunks so small that it can be caught mid-way."""
    (tmp_path / "study.toml").write_text(STUDY)
    processes = []

    def launch(*flags):
        command = [sys.executable, "-m", "risbc_torch", "run", str(tmp_path / "study.toml")]
        command += ["--out", str(tmp_path / "out"), "--device", str(device), "--chunk-size", "2"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        setup = own_job if os.name == "posix" else None
        processes.append(subprocess.Popen([*command, *flags], preexec_fn=setup, **pipes))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()
        process.stdout.close()


def own_job():
    os.setsid()
    # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def wait_for_chunks(process, folder):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while len(list(folder.glob("chunks/*/*.npz"))) < 3:
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_undisturbed(results, tmp_path, device):
    expected = rb.run_study(tmp_path / "study.toml", tmp_path / "undisturbed", device=device)
    assert (results["status"] == rb.Status.CONVERGED).all()
    np.testing.assert_allclose(results["objective"], expected["objective"], rtol=1e-9)


@posix_only
@pytest.mark.parametrize(
    ("name", "code", "flags"),
    [
        ("SIGKILL", -9, []),
        ("SIGTERM", 143, []),
        ("SIGINT", 130, ["--workers", "1"]),
    ],
)
def test_a_stopped_run_resumes(start, tmp_path, device, name, code, flags):
    # Far more than can finish, so that only the signal ends the run.
    process = start("--realizations", "100000", *flags)
    wait_for_chunks(process, tmp_path / "out")
    # To the whole group, as a terminal or a batch system sends it.
    os.killpg(process.pid, getattr(signal, name))
    output = process.communicate(timeout=PATIENCE_SECONDS)[0]
    assert process.returncode == code
    assert "Traceback" not in output
    assert ("again to resume" in output) == (name != "SIGKILL")
    kept = int((rb.load_results(tmp_path / "out")["status"][:, :300] >= 0).sum())
    assert kept >= 6
    sizes = []
    study, folder = tmp_path / "study.toml", tmp_path / "out"
    results = rb.run_study(study, folder, device=device, progress=sizes.append)
    assert sum(sizes) == 300 - kept
    assert_undisturbed(results, tmp_path, device)


def test_overlapping_shards_at_once(start, tmp_path, device):
    shards = [start("--shard", "1/2"), start("--shard", "1/1", "--chunk-size", "3")]
    for process in shards:
        output = process.communicate(timeout=PATIENCE_SECONDS)[0]
        assert process.returncode == 0, output
        assert all(line.isprintable() for line in output.split("\n"))
    assert "300/300 after" in output
    assert_undisturbed(rb.load_results(tmp_path / "out"), tmp_path, device)


def risbc(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


def test_a_printed_preset_runs(tmp_path, capsys, device):
    assert risbc("preset") == 0
    assert "power-sweep " in capsys.readouterr().out
    assert risbc("preset", "power-sweep") == 0
    path = tmp_path / "study.toml"
    path.write_text(capsys.readouterr().out)
    assert tomllib.loads(path.read_text())["format"] == 1
    command = ["run", path, "--out", tmp_path / "out", "--realizations", "2e0"]
    command += ["--device", device, "--memory", "64MiB", "--engine", "torch"]
    assert risbc(*command) == 0
    assert "Computed 30 designs" in capsys.readouterr().out
    assert risbc(*command) == 0
    assert "0 designs to compute, 30 already stored" in capsys.readouterr().err


def test_mistakes_are_messages(tmp_path, capsys):
    assert risbc("preset", "power_sweep") == 2
    assert "Did you mean 'power-sweep'" in capsys.readouterr().err
    path = tmp_path / "study.toml"
    assert risbc("run", path, "--out", tmp_path / "out") == 2
    assert "Cannot read the study file" in capsys.readouterr().err
    path.write_text(STUDY)
    assert risbc("run", path, "--out", path) == 2
    assert "is a file" in capsys.readouterr().err


def test_a_channel_file_is_described_before_solving(tmp_path, capsys, rayleigh):
    rb.save_channels(tmp_path / "mine.npz", rayleigh(direct=None))
    (tmp_path / "study.toml").write_text(
        'methods = ["dft-ris"]\nchannels = { file = "mine.npz" }\n'
        'problem = { objective = "sum-rate", power = 1, noise = 1 }'
    )
    assert risbc("run", tmp_path / "study.toml", "--out", tmp_path / "out") == 0
    assert "SNR" in capsys.readouterr().err


def test_units_are_shown_and_warned_of_once(tmp_path, capsys):
    (tmp_path / "study.toml").write_text(
        f"{STUDY}sweep.power = [10, 20, 30]\nproblem.noise = 1e-25"
    )
    assert (
        risbc("run", tmp_path / "study.toml", "--out", tmp_path / "out", "--realizations", 2) == 0
    )
    remarks = capsys.readouterr().err
    assert "Sweep of power: 10, 20, 30 W (40, 43.01, 44.77 dBm)" in remarks
    for warning in ('For decibels write "30 dBm"', "below the thermal noise", "unusually high"):
        assert remarks.count(warning) == 1


def test_redo_and_what_is_copied(command, tmp_path):
    text = 'realizations = 2\nscenario = "paper-sum-rate"\nsweep.phase_bits = [1, 2, 3]\n'
    (tmp_path / "s.toml").write_text(text + 'methods = ["no-ris"]')
    assert "Computed 2 designs and copied 4 in" in command("run s.toml --out out").out
    changed = 'methods = [{ name = "no-ris", options.zero_forcing = true }]'
    (tmp_path / "s.toml").write_text(text + changed)
    assert "--redo" in command("run s.toml --out out", 2).err
    assert "Computed 2 designs" in command("run s.toml --out out --redo no-ris").out
    assert len(list(tmp_path.glob("out/set-aside/*/*.npz"))) == 3
