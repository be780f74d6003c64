"""Chunks, shards and workers change no result, even when memory runs out or a worker dies."""

import os
import signal

import pytest
import torch

import risbc_torch as rb
from risbc_torch.studies import compute, resources
from risbc_torch.studies.plan import shard_range

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

# The iterative methods stop at a tolerance, and batch size may change their rounding.
SOLVER_TOLERANCE = 1e-4


@pytest.fixture
def iterative(study):
    sinr = {"name": "orthogonal", "problem": {"objective": "weighted-sinr", "weight": 0.2}}
    scenario = {"name": "paper-sum-rate", "elements": 16}
    return study | {"scenario": scenario, "sweep": {}, "methods": ["joint", sinr, "random-ris"]}


def test_chunk_size_and_shard_count_change_nothing(iterative, run, assert_same):
    expected, _ = run(iterative)
    for size in (1, 5):
        results, _ = run(iterative, f"chunks{size}", chunk_size=size)
        assert_same(results, expected, SOLVER_TOLERANCE)
    for count in (2, 5):
        runs = [run(iterative, f"shards{count}", shard=f"{i}/{count}") for i in range(count)]
        assert (runs[0][0]["status"] == -1).any()
        assert sum(computed for _, computed in runs) == 36
        assert_same(runs[-1][0], expected, SOLVER_TOLERANCE)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_running_scheduler_changes_nothing(iterative, run, assert_same, tmp_path, workers):
    with distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=tmp_path,
    ) as cluster:
        results, computed = run(iterative, scheduler=cluster.scheduler_address, chunk_size=5)
        assert len(cluster.scheduler.workers) == workers
    assert computed == 36
    assert_same(results, run(iterative, "in process")[0], SOLVER_TOLERANCE)


def test_a_local_cluster_is_private_and_survives_a_killed_worker(
    iterative, run, assert_same, tmp_path
):
    flag, parent = tmp_path / "killed", os.getpid()

    def fatal_once(channels, problem):
        if os.getpid() != parent and not flag.exists():
            flag.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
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
    assert_same(results, run(iterative, "undisturbed", methods=own)[0], SOLVER_TOLERANCE)
    assert len(listening) >= 6
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert dict(os.environ) == environment


def test_local_workers_take_one_gpu_each(monkeypatch):
    from risbc_torch.studies.cluster import worker_devices

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert worker_devices(4, None) == worker_devices(2, "cuda") == ["cuda:0", "cuda:1"]
    assert worker_devices(2, "cuda:1") == ["cuda:1", "cuda:1"]
    assert worker_devices(3, "cpu") == ["cpu"] * 3


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("can't allocate memory"), MemoryError()]
)
def test_out_of_memory_halves_the_chunk(study, run, assert_same, monkeypatch, caplog, error):
    expected, _ = run(study, "undisturbed")
    tried, room = [], 4

    def cramped(channels, *arguments, **keywords):
        tried.append(len(channels))
        if len(channels) > room:
            raise error
        return rb.solve(channels, *arguments, **keywords)

    monkeypatch.setattr(compute, "solve", cramped)
    with caplog.at_level("INFO"):
        assert_same(run(study)[0], expected)
    assert tried == [12, 6, 3, 3, 3, 3] * 2 + [3] * 8
    assert "random-ris goes on in chunks of 3" in caplog.text
    room = 0
    with pytest.raises(rb.InputError, match=r"One realization .* does not fit"):
        run(study, "hopeless")


def test_other_errors_are_not_taken_for_lack_of_memory(study, run):
    def broken(channels, problem):
        raise RuntimeError("shapes differ")

    with pytest.raises(RuntimeError, match="shapes differ"):
        run(study, methods={"broken": broken})


def test_shards_tile_the_realizations():
    assert [shard_range(f"{i}/4", 2) for i in (1, 2, 3, 4)] == [(0, 0), (0, 1), (1, 1), (1, 2)]
    assert shard_range("0/4", 10) == shard_range("4/4", 10) == (7, 10)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shard": "5/4"}, "from 1 to n"),
        ({"shard": "/16"}, "from 1 to n"),
        ({"workers": 0}, "workers must be"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "Keep one"),
        ({"device": "cuda:99"}, "not available"),
        ({"methods": {"x": "joint"}}, "must be a callable"),
    ],
)
def test_bad_requests_create_nothing(study, run, tmp_path, keywords, message):
    with pytest.raises(rb.InputError, match=message):
        run(study, **keywords)
    assert not (tmp_path / "out").exists()


def test_threads_follow_the_grant(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(resources, "_QUOTAS", [[tmp_path / "cpu.max"]])
    (tmp_path / "cpu.max").write_text("max 100000")
    assert resources.granted_cpus() == 8
    (tmp_path / "cpu.max").write_text("550000 100000")
    assert resources.granted_cpus() == 6
    os.environ["SLURM_CPUS_PER_TASK"] = "3"
    chosen = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    resources.limit_threads()
    assert chosen == [3]
