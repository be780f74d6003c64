"""One task: draw or read the channels, run one method, and return chunks ready to store."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from risbc_torch import __version__
from risbc_torch.model.channels import Channels
from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError, out_of_memory, require_integer
from risbc_torch.search.method import Method
from risbc_torch.solving.solve import solve
from risbc_torch.studies import custom
from risbc_torch.studies.chunks import REQUIRED_ARRAYS, Chunk, ChunkName
from risbc_torch.studies.settings import located
from risbc_torch.studies.study import Cell

_EXTRA_ARRAYS = {"designs": ("theta", "precoders"), "certify": ("upper_bound",), "history": ()}
_COMPACT = {"status": torch.int8, "iterations": torch.int32}


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where and in which pieces a study runs. None of it changes the results."""

    device: torch.device | str | None = None
    chunk_size: int | None = None
    shard: str | None = None
    workers: int | None = None
    scheduler: Any = None

    def __post_init__(self) -> None:
        for name in ("chunk_size", "workers"):
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name))
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                "workers starts a local cluster, and scheduler joins a running one. Keep one."
            )
        # A scheduler's workers have devices that this machine need not have.
        if self.device is not None and self.scheduler is None:
            resolve_device(self.device)

    @property
    def uses_dask(self) -> bool:
        return self.workers is not None or self.scheduler is not None


@dataclass(frozen=True, eq=False)
class Task:
    """Realizations `first` to `stop` − 1 of one cell."""

    cell: Cell
    first: int
    stop: int

    @property
    def limit_key(self) -> tuple[Any, ...]:
        """Tasks that share this key need the same memory for each realization."""
        return self.cell.label, self.cell.source.sizes


class Computer:
    """Runs tasks on one device.

    Attributes:
        limits: by `Task.limit_key`, the chunk size that was reached after running out of memory.
    """

    def __init__(self, device: torch.device, limits: dict[Any, int] | None = None) -> None:
        self.device = device
        self.limits = dict(limits or {})
        self._held: tuple[Any, Channels] | None = None

    def chunks(self, task: Task) -> Iterator[Chunk]:
        """The task's results: one chunk, or several where memory ran out."""
        first = task.first
        while first < task.stop:
            size = min(task.stop - first, self.limits.get(task.limit_key, task.stop))
            try:
                chunk = self._compute(task.cell, first, first + size)
            except (MemoryError, RuntimeError) as error:
                if not out_of_memory(error):
                    raise
            else:
                yield chunk
                first += size
                continue
            # Only out here has the traceback let go of the failed attempt's tensors.
            self._halve(task, size)

    def _halve(self, task: Task, size: int) -> None:
        if size == 1:
            raise InputError(
                f"One realization of {task.cell.label!r} does not fit in the memory of "
                f"{self.device}. Free some, or use another device. Finished chunks are kept."
            )
        self.limits[task.limit_key] = (size + 1) // 2
        self._held = None
        if self.device.type == "cuda":
            torch.cuda.empty_cache()

    def _channels(self, cell: Cell, first: int, stop: int) -> Channels:
        """Consecutive tasks mostly share their channels, so the last ones are held."""
        key = (cell.source, first, stop)
        if self._held is None or self._held[0] != key:
            self._held = None
            self._held = (key, cell.source.read(first, stop))
        return self._held[1]

    def _compute(self, cell: Cell, first: int, stop: int) -> Chunk:
        channels = self._channels(cell, first, stop)
        if isinstance(cell.method, Method):
            fields, seconds = self._solve(cell, cell.method, channels)
        else:
            with located(f"methods[{cell.label!r}]"):
                fields, seconds = custom.score(cell.method, channels, cell.problem, self.device)
        wanted = [*REQUIRED_ARRAYS, *(name for e in cell.extras for name in _EXTRA_ARRAYS[e])]
        arrays = {
            name: value.detach().to("cpu", _COMPACT.get(name)).numpy(force=True)
            for name, value in fields.items()
            if name in wanted or name.startswith("history_")
        }
        gpu = f" ({torch.cuda.get_device_name(self.device)})" if self.device.type == "cuda" else ""
        record = {
            "seconds": seconds,
            "risbc_torch": __version__,
            "torch": str(torch.__version__),
            "device": f"{self.device}{gpu}",
        }
        return Chunk(ChunkName(cell.point, first, stop, cell.extras), arrays, record)

    def _solve(
        self, cell: Cell, method: Method, channels: Channels
    ) -> tuple[dict[str, Tensor], float]:
        start = time.perf_counter()
        # The results return to the host, where the channels are, so the time covers queued kernels.
        solution = solve(
            channels,
            cell.problem,
            method,
            certify="certify" in cell.extras,
            history="history" in cell.extras,
            device=self.device,
        )
        seconds = time.perf_counter() - start
        traces = {f"history_{name}": trace for name, trace in (solution.history or {}).items()}
        return vars(solution) | traces, seconds
