"""Tasks on Dask distributed. Workers only compute; the client alone writes to the folder."""

import logging
import os
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from itertools import islice
from typing import Any

import torch

from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError
from risbc_torch.studies import plan
from risbc_torch.studies.chunks import Chunk
from risbc_torch.studies.compute import Computer, Execution, Task
from risbc_torch.studies.resources import granted_cpus

try:
    import distributed
except ImportError:
    raise InputError(
        "workers and scheduler need Dask. Install the extra `cluster`, or 'dask[distributed]'."
    ) from None

LOOPBACK = "127.0.0.1"
# Tasks handed to the scheduler at a time, beyond two for each worker. A bound keeps memory flat,
# and some slack lets an adaptive cluster see that there is work for more workers.
_BACKLOG = 64


def run_on_dask(
    missing: plan.Missing, execution: Execution, notify: Callable[[str], object]
) -> Iterator[tuple[Task, Chunk]]:
    """Each finished chunk, in any order. Dask itself repeats the tasks of a worker that dies."""
    with ExitStack() as stack:
        if execution.workers is None:
            client = stack.enter_context(_connect(execution.scheduler))
            device = None if execution.device is None else str(execution.device)
            if not client.nthreads():
                notify("Waiting for the scheduler's first worker.")
            gpu, places = "cuda" in (device or ""), [device]
        else:
            places = list(worker_devices(execution.workers, execution.device))
            gpu = "cuda" in str(places[0])
            notify(f"Starting {len(places)} workers on {', '.join(map(str, places))}.")
            client = stack.enter_context(local_client(len(places)))
        workers = max(len(client.nthreads()), len(places))
        size = execution.chunk_size or plan.default_chunk(missing, gpu, workers)
        yield from _stream(client, plan.tasks(missing, size), places)


def worker_devices(workers: int, device: torch.device | str | None) -> list[str]:
    """A device for each local worker: one worker per GPU, unless a device is named exactly."""
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if gpus and (device is None or str(device) == "cuda"):
        return [f"cuda:{index}" for index in range(min(workers, gpus))]
    return [str(device or "cpu")] * workers


@contextmanager
def local_client(workers: int) -> Iterator[distributed.Client]:
    """A cluster of processes that nobody else can reach: whoever reaches Dask can run code."""
    threads = max(1, min(torch.get_num_threads(), granted_cpus() // workers))
    with (
        _environment_kept(),
        tempfile.TemporaryDirectory(prefix="risbc-", ignore_cleanup_errors=True) as scratch,
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=LOOPBACK,
            # Scheduler and workers serve HTTP even without a dashboard, by default to everyone.
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            # Running out of memory is handled by halving; Dask would pause the worker for good.
            memory_limit=0,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(_LocalWorker(threads))
        yield client


class _LocalWorker(distributed.WorkerPlugin):
    """Sets up each local worker process, also one that is started in place of a dead one."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def setup(self, worker: Any) -> None:
        torch.set_num_threads(self.threads)
        # A terminal sends Ctrl-C to workers too. It is for the client, which then closes them.
        signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets its workers' variables, OMP_NUM_THREADS among them, in the parent process."""
    import dask

    names = [*dask.config.get("distributed.nanny.pre-spawn-environ")]
    names += ["PYTHONHASHSEED", "__DASK_PARENT_PID"]
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _connect(scheduler: Any) -> AbstractContextManager[distributed.Client]:
    if isinstance(scheduler, distributed.Client):
        return nullcontext(scheduler)
    try:
        return distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler}: {error}. Give the address that the "
            "scheduler printed, such as tcp://HOST:8786."
        ) from None


def _stream(
    client: distributed.Client, tasks: Iterator[Task], places: list[Any]
) -> Iterator[tuple[Task, Chunk]]:
    limits: dict[Any, int] = {}
    running: dict[distributed.Future, Task] = {}
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            room = _BACKLOG + 2 * len(client.nthreads()) - len(running)
            for task in islice(tasks, max(0, room)):
                future = client.submit(_work, task, places, dict(limits), pure=False)
                running[future] = task
                finished.add(future)
            if not running:
                return
            future = next(finished)
            task = running.pop(future)
            chunks, reached = future.result()
            future.release()
            limits |= reached
            yield from ((task, chunk) for chunk in chunks)
    except distributed.KilledWorker:
        raise InputError(
            f"Several workers in a row died on one chunk of {task.cell.label!r}, most likely for "
            "lack of memory. Finished chunks are kept: run again with a smaller chunk size."
        ) from None
    except (distributed.CancelledError, distributed.comm.CommClosedError):
        raise ConnectionError(
            "The Dask scheduler went away. Finished chunks are kept: run again to resume."
        ) from None
    finally:
        # A user's own client outlives the run, and must not go on with its tasks.
        for future in running:
            future.release()


def _work(
    task: Task, places: list[str | None], limits: dict[Any, int]
) -> tuple[list[Chunk], dict[Any, int]]:
    """Runs on a worker. Local workers are named 0, 1, ..., and keep the name when restarted."""
    place = places[0] if len(places) == 1 else places[int(str(distributed.get_worker().name))]
    device = resolve_device(place or ("cuda" if torch.cuda.is_available() else "cpu"))
    computer = Computer(device, limits)
    try:
        return list(computer.chunks(task)), computer.limits
    finally:
        task.cell.source.close()
