"""Studies on real Dask clusters, on loopback, whose workers die, leave and come back."""

import os
import runpy
import sys
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.cli.main import main
from risbc_torch.studies.definition import stored_channels
from risbc_torch.studies.execution import compute

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

SCRIPT = Path(__file__).parents[2] / "scripts" / "dask_slurm.py"
FILE_PROBLEM = {"objective": "sum-rate", "power": 1, "noise": 1}


def make_cluster(folder, **keywords):
    """Workers are threads of this process, which start at once, and talk over TCP."""
    return distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=folder,
        **keywords,
    )


@pytest.fixture
def cluster(tmp_path):
    with make_cluster(tmp_path) as started:
        yield started


@pytest.fixture
def many_tasks(study):
    """More tasks of one realization than the scheduler is given at a time."""
    return study | {"realizations": 80, "sweep": {}, "methods": ["no-ris"]}


@pytest.mark.parametrize("workers", [1, 3])
def test_a_running_scheduler_changes_nothing(iterative, run, assert_same, cluster, workers):
    cluster.scale(workers)
    results, computed = run(iterative, scheduler=cluster.scheduler_address, chunk_size=5)
    assert computed == 36
    assert_same(results, run(iterative, "in process")[0], iterative=True)


def test_a_local_cluster_is_private_and_survives_a_killed_worker(
    iterative, run, assert_same, tmp_path
):
    flag, parent = tmp_path / "killed", os.getpid()

    def fatal_once(channels, problem):
        if os.getpid() != parent and not flag.exists():
            flag.write_text(str(os.getpid()))
            psutil.Process().kill()
        return rb.solve(channels, problem, "dft-ris")

    listening = set()

    def look(size):
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
            try:
                sockets = process.net_connections()
            except psutil.Error:
                continue
            listening.update(found.laddr for found in sockets if found.status == "LISTEN")

    environment, own = dict(os.environ), {"fatal": fatal_once}
    results, _ = run(iterative, methods=own, workers=2, chunk_size=6, progress=look)
    assert not psutil.pid_exists(int(flag.read_text()))
    assert_same(results, run(iterative, "undisturbed", methods=own)[0], iterative=True)
    assert len(listening) >= 6
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert dict(os.environ) == environment


def test_local_workers_take_one_gpu_each(monkeypatch):
    from risbc_torch.studies.execution.cluster import worker_devices

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert worker_devices(4, None) == worker_devices(2, "cuda") == ["cuda:0", "cuda:1"]
    assert worker_devices(2, "cuda:1") == ["cuda:1", "cuda:1"]
    assert worker_devices(3, "cpu") == ["cpu"] * 3


def test_a_run_without_workers_says_so_and_gives_up(
    many_tasks, run, cluster, tmp_path, caplog, assert_same
):
    cluster.scale(1)
    keywords = {"scheduler": cluster.scheduler_address, "chunk_size": 1}
    with pytest.raises(TimeoutError, match=r"no workers for 1 s\. Finished chunks are kept"):
        run(many_tasks, wait=1, progress=lambda _: cluster.scale(0), **keywords)
    assert "Waiting up to 1 s" in caplog.text
    kept = int((rb.load_results(tmp_path / "out")["status"] >= 0).sum())
    assert 0 < kept < 80
    later = threading.Timer(0.5, cluster.scale, [1])
    later.start()
    results, computed = run(many_tasks, **keywords)
    later.join()
    assert computed == 80 - kept
    assert_same(results, run(many_tasks, "in process")[0])


def pause(dask_worker):
    dask_worker.status = distributed.Status.paused


def test_paused_workers_count_as_none(many_tasks, run, tmp_path, caplog):
    # Without a memory limit nothing resumes them.
    with make_cluster(tmp_path, memory_limit=0) as cluster, cluster.get_client() as client:
        cluster.scale(1)
        keywords = {"chunk_size": 1, "wait": 1, "progress": lambda _: client.run(pause)}
        with pytest.raises(TimeoutError, match=r"are paused .* for 1 s.*--memory-limit"):
            run(many_tasks, scheduler=client, **keywords)
    assert "only workers that are paused" in caplog.text


@pytest.mark.parametrize("second_comes", ["during", "after"])
def test_only_a_task_that_waits_on_a_paused_worker_is_moved(study, run, tmp_path, second_comes):
    flag, calls = tmp_path / "paused", tmp_path / "calls"
    stored = []

    def pauses_once(channels, problem):
        with calls.open("a") as file:
            file.write("x")
        if not flag.exists():
            flag.touch()
            worker = distributed.get_worker()
            worker.loop.add_callback(setattr, worker, "status", distributed.Status.paused)
            # Long enough for the run to look, and find that this task has begun.
            time.sleep(2)
        return rb.solve(channels, problem, "dft-ris")

    def second_worker():
        while not (flag.exists() if second_comes == "during" else stored):
            time.sleep(0.01)
        cluster.scale(2)

    with make_cluster(tmp_path, memory_limit=0) as cluster:
        cluster.scale(1)
        threading.Thread(target=second_worker, daemon=True).start()
        keywords = {"methods": {"mine": pauses_once}, "scheduler": cluster, "chunk_size": 6}
        run(study | {"sweep": {}, "methods": []}, progress=stored.append, **keywords)
    assert (stored, calls.read_text()) == ([6, 6], "xx")


def test_a_worker_makes_its_gpu_the_current_one(monkeypatch):
    from risbc_torch.studies.execution import cluster

    current = []
    computer = types.SimpleNamespace(chunks=lambda task: list(current), limits={})
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    monkeypatch.setattr(cluster, "resolve_device", torch.device)
    monkeypatch.setattr(cluster, "Computer", lambda *_: computer)
    monkeypatch.setattr(distributed, "get_worker", lambda: types.SimpleNamespace(name=1))
    assert cluster._work(None, ["cpu", "cpu"], {})[0] == []
    assert cluster._work(None, ["cuda:0", "cuda:1"], {})[0] == [torch.device("cuda:1")]


def test_the_command_ends_with_a_message_when_no_worker_comes(cluster, tmp_path, capsys):
    (tmp_path / "study.toml").write_text('scenario = "paper-sum-rate"\nmethods = ["no-ris"]')
    flags = ["--out", str(tmp_path / "out"), "--scheduler", cluster.scheduler_address]
    with pytest.raises(SystemExit) as stop:
        main(["run", str(tmp_path / "study.toml"), *flags, "--wait", "0.1"])
    assert stop.value.code == 1
    assert "Error: The Dask scheduler has had no workers for 0.1 s" in capsys.readouterr().err


def test_a_retiring_worker_of_the_slurm_script_finishes_its_chunk(
    study, run, tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=None))
    retirement = runpy.run_path(str(SCRIPT))["Retirement"](0, 0)

    def retires_midway(channels, problem):
        worker = distributed.get_worker()
        worker.loop.add_callback(retirement.retire, worker)
        time.sleep(0.5)
        return rb.solve(channels, problem, "dft-ris")

    with make_cluster(tmp_path, memory_limit=0) as cluster:
        cluster.scale(1)
        keywords = {"methods": {"mine": retires_midway}, "scheduler": cluster, "wait": 30}
        retires_midway.risbc_version = 1
        assert run(study | {"sweep": {}, "methods": []}, **keywords)[1] == 12
        (worker,) = cluster.workers.values()
        cluster.sync(worker.finished, callback_timeout=60)


def test_the_slurm_script_replaces_workers_that_end(many_tasks, tmp_path, monkeypatch):
    """Slurm's jobs are local workers here. All of them end after the first chunk."""
    import dask

    made, ended = [], []

    def slurm_cluster(worker_extra_args, **keywords):
        assert "--memory-limit 0" in " ".join(worker_extra_args)
        made.append(make_cluster(tmp_path))
        return made[0]

    def expire(size):
        if not ended:
            ended.extend(made[0].scheduler.workers)
            for worker in list(made[0].workers.values()):
                made[0].sync(worker.close_gracefully)

    def run_study(study, folder, run=rb.run_study, **keywords):
        return run(many_tasks, folder, **keywords | {"progress": expire, "chunk_size": 1})

    jobqueue = types.SimpleNamespace(SLURMCluster=slurm_cluster)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", jobqueue)
    monkeypatch.setitem(vars(rb), "run_study", run_study)
    flags = ["--jobs", "1", "--interface", "lo", "--wait", "60"]
    monkeypatch.setattr(sys, "argv", ["script", "study.toml", str(tmp_path / "out"), *flags])
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}):
        runpy.run_path(str(SCRIPT), run_name="__main__")
    assert ended
    assert (rb.load_results(tmp_path / "out")["status"] == rb.Status.CONVERGED).all()


def test_a_worker_unpacks_its_own_copy_of_a_file_once(
    rayleigh, run, cluster, tmp_path, monkeypatch, assert_same
):
    channels, path = rayleigh(count=8).to("cpu"), tmp_path / "packed.npz"
    np.savez_compressed(path, bs_ris=channels.bs_ris, ris_user=channels.ris_user)
    study = {"channels": {"file": path}, "problem": FILE_PROBLEM, "methods": ["dft-ris"]}
    expected, _ = run(study, "in process")
    unpacked, read_array = [], np.lib.format.read_array

    def counting(stream, **keywords):
        unpacked.append(getattr(stream, "name", None))
        return read_array(stream, **keywords)

    def say(text):
        if "no workers" in text:
            # The worker starts with nothing open, and its copy has a time of its own.
            stored_channels.close_files(*stored_channels._OPEN)
            os.utime(path, (0, time.time() - 1000))
            monkeypatch.setattr(np.lib.format, "read_array", counting)
            cluster.scale(1)

    monkeypatch.setattr("risbc_torch.studies.api._say", say)
    assert_same(run(study, scheduler=cluster.scheduler_address, chunk_size=1)[0], expected)
    assert unpacked.count("bs_ris.npy") == 1
    assert not stored_channels._OPEN


def test_channels_in_memory_and_a_failing_callable(rayleigh, run, cluster, tmp_path, assert_same):
    def broken(channels, problem):
        raise KeyError("a slip")

    cluster.scale(1)
    study = {"problem": FILE_PROBLEM, "methods": ["dft-ris"], "sweep": {"users": [1, 2]}}
    data = {"channels": rayleigh(), "estimates": rayleigh(seed=1), "chunk_size": 4}
    with pytest.raises(KeyError, match="a slip"):
        run(study, methods={"mine": broken}, scheduler=cluster.scheduler_address, **data)
    assert_same(rb.load_results(tmp_path / "out"), run(study, "in process", **data)[0])


def test_a_worker_draws_once_and_equal_cells_are_sent_once(
    run, cluster, assert_same, monkeypatch, tmp_path
):
    # In a file, as the workers get copies of the function and of all that it holds.
    log = tmp_path / "draws"

    def model(rng, elements):
        with log.open("a") as file:
            file.write(f"{threading.current_thread() is threading.main_thread()}\n")
        return rb.Channels(
            *(rng.normal(size=(*s, 2)) @ [1, 1j] for s in ((elements, 3), (2, elements), (2, 3)))
        )

    sweep = {"power": [1, 2], "phase_bits": [1, 2], "elements": [4, 5]}
    study = {"realizations": 3, "problem": FILE_PROBLEM, "sweep": sweep}
    study["methods"] = ["no-ris", "dft-ris"]
    solved, solve = [], compute.solve
    monkeypatch.setattr(compute, "solve", lambda *a, **k: solved.append(a[2]) or solve(*a, **k))
    cluster.scale(1)
    results, stored = run(study, channels=model, scheduler=cluster.scheduler_address)
    assert (stored, solved.count(rb.NoRis()), len(solved)) == (48, 4, 12)
    assert log.read_text().count("False") == 2 * 3
    assert_same(results, run(study, "in process", channels=model)[0])
