"""Tasks on Dask distributed. Workers only compute; the client alone writes to the folder."""

import asyncio
import logging
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Container, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from itertools import chain, islice
from typing import Any

import torch

from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError
from risbc_torch.studies.definition.stored_channels import close_files
from risbc_torch.studies.execution.compute import Computer, Execution, Task
from risbc_torch.studies.execution.cpus import granted_cpus
from risbc_torch.studies.execution.plan import Plan, chunk_tasks
from risbc_torch.studies.storage.chunks import Chunk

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
# How often a run that gets no results counts its workers.
_POLL_SECONDS = 0.5
# Workers are asked to close their files, but a busy or lost one is not waited for.
_CLOSING_SECONDS = 5.0

# On a worker, each thread's. It holds the last task's channels, which the next one mostly shares.
_COMPUTERS: dict[tuple[int, torch.device], Computer] = {}


def run_on_dask(
    plan: Plan,
    execution: Execution,
    failed: Container[str],
    say: Callable[[str], object],
) -> Iterator[tuple[Task, Chunk | Exception]]:
    """Each finished chunk or error, in any order. Labels that enter `failed` get no more tasks.

    Dask itself repeats the tasks of a worker that dies.
    """
    with ExitStack() as stack:
        if execution.workers is None:
            client = stack.enter_context(_connect(execution.scheduler))
            stack.callback(_release_workers, client, plan.open_files)
            device = None if execution.device is None else str(execution.device)
            gpu, places = "cuda" in (device or ""), [device]
        else:
            places = list(worker_devices(execution.workers, execution.device))
            gpu = "cuda" in str(places[0])
            say(f"Starting {len(places)} workers on {', '.join(map(str, places))}.")
            client = stack.enter_context(local_client(len(places)))
        workers = _Workers(client, execution.wait, say)
        try:
            tasks = chunk_tasks(plan, execution, gpu, max(workers.count(), len(places)))
            wanted = (task for task in tasks if task.cell.label not in failed)
            yield from _stream(client, workers, wanted, places)
        except (futures.CancelledError, distributed.comm.CommClosedError):
            raise ConnectionError(
                "The Dask scheduler went away. Finished chunks are kept: run again to resume."
            ) from None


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
    names += ["PYTHONHASHSEED", "DASK_PARENT", "__DASK_PARENT_PID"]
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


class _Workers:
    """Counts the workers that take tasks, and ends a run that has had none for `wait` seconds.

    Dask pauses a worker whose memory is nearly full, and may never resume it.
    """

    def __init__(
        self, client: distributed.Client, wait: float, say: Callable[[str], object]
    ) -> None:
        self._client, self._wait, self._say = client, wait, say
        self._none_since: float | None = None

    def count(self) -> int:
        if self._client.status != "running":
            raise distributed.comm.CommClosedError
        if count := len(self._active()):
            self._none_since = None
            return count
        lack, cure = "no workers", "start workers"
        if self._client.nthreads():
            lack = "only workers that are paused or retiring"
            cure = "start workers with a higher --memory-limit, or 0 for none,"
        if self._none_since is None:
            self._none_since = time.monotonic()
            self._say(
                f"The Dask scheduler has {lack}. Waiting up to {self._wait:g} s for a worker."
            )
        elif time.monotonic() - self._none_since > self._wait:
            raise TimeoutError(
                f"The Dask scheduler has had {lack} for {self._wait:g} s. Finished chunks are "
                f"kept: {cure} and run again to resume, or raise wait (--wait)."
            )
        return 0

    def stranded(self) -> set[Any]:
        """The keys of tasks that wait on a paused worker. Dask leaves the last one there."""
        active = self._active()
        paused = self._client.nthreads().keys() - active
        # A worker may leave between the questions.
        with suppress(OSError, KeyError):
            if active and paused:
                held = set(chain(*self._client.processing(list(paused)).values()))
                begun = self._client.call_stack(keys=list(held)) if held else {}
                return held.difference(*begun.values())
        return set()

    def _active(self) -> set[str]:
        scheduler: Any = self._client.scheduler
        return set(self._client.sync(scheduler.ncores_running))


def _stream(
    client: distributed.Client, workers: _Workers, tasks: Iterator[Task], places: list[Any]
) -> Iterator[tuple[Task, Chunk | Exception]]:
    limits: dict[Any, int] = {}
    running: dict[futures.Future[Any], tuple[Task, distributed.Future]] = {}

    loop: Any = client.loop

    async def fetch(future: distributed.Future) -> Any:
        return await future

    def submit(task: Task) -> None:
        future = client.submit(_work, task.for_worker(), places, dict(limits), pure=False)
        # Not `future.result()`, which blocks for ever if the last worker left with it.
        running[asyncio.run_coroutine_threadsafe(fetch(future), loop.asyncio_loop)] = (task, future)

    try:
        while True:
            room = _BACKLOG + 2 * workers.count() - len(running)
            for task in islice(tasks, max(0, room)):
                submit(task)
            if not running:
                return
            done = futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done
            if not done and (stranded := workers.stranded()):
                for fetched in [each for each in running if running[each][1].key in stranded]:
                    task, future = running.pop(fetched)
                    future.release()
                    submit(task)
            for fetched in done:
                task, future = running.pop(fetched)
                error, raised = fetched.exception(), future.status == "error"
                future.release()
                if isinstance(error, Exception) and raised:
                    yield task, _explained(error, task)
                    continue
                chunks, reached = fetched.result()
                limits |= reached
                yield from ((task, chunk) for chunk in chunks)
    finally:
        # A user's own client outlives the run, and must not go on with its tasks.
        # That ends each fetch too. Cancelling one would have older Dask log a traceback.
        for _, future in running.values():
            future.release()


def _explained(error: Exception, task: Task) -> Exception:
    if not isinstance(error, distributed.KilledWorker):
        return error
    return InputError(
        f"Several workers in a row died on one chunk of {task.cell.label!r}, most likely for lack "
        "of memory or at their time limit. Finished chunks are kept: run again with a smaller "
        "chunk size."
    )


def _release_workers(client: distributed.Client, files: set[str]) -> None:
    """A user's workers outlive the run, and would hold its channels and its unpacked files."""
    if client.status == "running":
        with suppress(OSError):
            client.sync(
                client.run, _release, files, on_error="ignore", callback_timeout=_CLOSING_SECONDS
            )


def _release(files: set[str]) -> None:
    _COMPUTERS.clear()
    close_files(*files)


def _work(
    task: Task, places: list[str | None], limits: dict[Any, int]
) -> tuple[list[Chunk], dict[Any, int]]:
    """Runs on a worker. Local workers are named 0, 1, ..., and keep the name when restarted."""
    place = places[0] if len(places) == 1 else places[int(str(distributed.get_worker().name))]
    device = resolve_device(place or ("cuda" if torch.cuda.is_available() else "cpu"))
    if device.type == "cuda" and device.index is not None:
        # For a callable's own `.cuda()`. The setting belongs to a thread, so a plugin is too early.
        torch.cuda.set_device(device)
    key = threading.get_ident(), device
    computer = _COMPUTERS[key] = _COMPUTERS.get(key) or Computer(device)
    computer.limits = limits
    return list(computer.chunks(task)), computer.limits
