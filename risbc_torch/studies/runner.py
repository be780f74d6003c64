"""Run what a store is missing, in this process or on Dask."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError
from risbc_torch.studies import plan
from risbc_torch.studies.chunks import Chunk
from risbc_torch.studies.compute import Computer, Execution, Task
from risbc_torch.studies.store import Store, manifest_of
from risbc_torch.studies.study import Study


@dataclass(frozen=True, eq=False)
class Run:
    """A study whose folder is claimed, and what it still lacks.

    Attributes:
        total: the designs that this run answers for: realizations × methods × sweep points.
    """

    store: Store
    execution: Execution
    missing: plan.Missing
    total: int
    notify: Callable[[str], object]

    @property
    def pending(self) -> int:
        """How many of `total` were not in the store at the start."""
        return plan.count_missing(self.missing)

    def execute(self, advance: Callable[[int], object] | None = None) -> float:
        """Compute and store what is missing; return the seconds spent inside the methods.

        `advance` is called after each stored chunk with the number of designs in it.
        """
        seconds = 0.0
        limits: dict[Any, int] = {}
        if not self.missing:
            return seconds
        with closing(self._results()) as results:
            for task, chunk in results:
                self._keep(task, chunk)
                size = chunk.name.stop - chunk.name.first
                split = chunk.name.first == task.first and chunk.name.stop < task.stop
                if split and limits.get(task.limit_key) != size:
                    limits[task.limit_key] = size
                    self.notify(f"Out of memory: {task.cell.label} goes on in chunks of {size}.")
                seconds += chunk.record["seconds"]
                if advance is not None:
                    advance(size)
        # A run that added other methods meanwhile may have written a manifest without ours.
        self.store.claim()
        return seconds

    def _results(self) -> Generator[tuple[Task, Chunk], None, None]:
        how = self.execution
        if how.uses_dask:
            from risbc_torch.studies.cluster import run_on_dask

            yield from run_on_dask(self.missing, how, self.notify)
            return
        computer = Computer(resolve_device(how.device or "cpu"))
        size = how.chunk_size or plan.default_chunk(self.missing, computer.device.type == "cuda")
        try:
            for task in plan.tasks(self.missing, size):
                yield from ((task, chunk) for chunk in computer.chunks(task))
        finally:
            for cell in self.missing:
                cell.source.close()

    def _keep(self, task: Task, chunk: Chunk) -> None:
        try:
            self.store.write(task.cell.label, chunk)
        except OSError as error:
            raise OSError(
                error.errno,
                f"{error.strerror or error}. Finished chunks are kept: once the folder can be "
                "written, run again to resume",
                str(self.store.folder),
            ) from error


def prepare(
    study: Study, folder: Path, execution: Execution, notify: Callable[[str], object]
) -> Run:
    """Check the request and the folder, and find what is missing. `notify` gets remarks."""
    span = plan.shard_range(execution.shard, study.realizations)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    store = Store(folder, manifest_of(study))
    store.claim()
    missing = plan.find_missing(study, store, span, notify)
    total = (span[1] - span[0]) * sum(len(entry.cells) for entry in study.entries)
    return Run(store, execution, missing, total, notify)
