"""Run what a store is missing, in this process or on Dask."""

from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError
from risbc_torch.search.method import Method
from risbc_torch.studies.definition import user_method as custom
from risbc_torch.studies.definition.stored_channels import close_files
from risbc_torch.studies.definition.study import Study
from risbc_torch.studies.execution import plan
from risbc_torch.studies.execution.compute import Computer, Execution, Task
from risbc_torch.studies.execution.notices import SAMPLE_REALIZATIONS, Remarks
from risbc_torch.studies.storage.chunks import Chunk
from risbc_torch.studies.storage.migration import as_begun
from risbc_torch.studies.storage.registration import claim, conclude
from risbc_torch.studies.storage.store import Store, manifest_of


@dataclass(frozen=True, eq=False)
class Run:
    """A study whose folder is claimed, and what it still lacks.

    Attributes:
        total: the designs that this run answers for: realizations × methods × sweep points.
        established: the labels that had results before this run.
        failures: by label, what a user's callable has raised.
    """

    study: Study
    store: Store
    execution: Execution
    missing: plan.Missing
    total: int
    established: set[str]
    remarks: Remarks
    failures: dict[str, Exception] = field(default_factory=dict)

    @property
    def pending(self) -> int:
        """How many of `total` were not in the store at the start."""
        return plan.count_missing(self.missing)

    def announce(self, name: str, where: str = "") -> None:
        """Say what will be computed and what reused, in which units, and what looks wrong."""
        study, stored = self.study, self.total - self.pending
        part = f", shard {self.execution.shard}" if self.execution.shard else ""
        self.remarks.say(
            f"{name}{part}: {self.pending} designs to compute, {stored} already stored"
            f"{' and reused' if stored else ''} (realizations: {study.realizations}, methods: "
            f"{len(study.entries)}, sweep points: {len(study.entries[0].cells)}{where})"
        )
        self.remarks.on_settings(study)
        if self.missing:
            self.remarks.on_releases()
            length = plan.chunk_length(
                self.missing, replace(self.execution, chunk_size=None), False
            )
            self.remarks.on_channels(study, min(SAMPLE_REALIZATIONS, study.realizations, length))

    def execute(self, advance: Callable[[int], object]) -> float:
        """Compute and store what is missing; return the seconds spent inside the methods.

        `advance` is called after each stored chunk with the number of designs in it. If a user's
        callable raises, the other methods are finished first.
        """
        seconds = self._complete(advance) if self.missing else 0.0
        self.remarks.on_results(self.study)
        return seconds

    def _complete(self, advance: Callable[[int], object]) -> float:
        try:
            seconds = self._store_results(advance)
        except BaseException:
            # The first error is the one to tell of.
            with suppress(OSError, InputError):
                self._conclude()
            raise
        finally:
            close_files(*plan.open_files(self.missing))
        self._conclude()
        for error in self.failures.values():
            raise error
        return seconds

    def _store_results(self, advance: Callable[[int], object]) -> float:
        seconds = 0.0
        limits: dict[Any, int] = {}
        with closing(self._results()) as results:
            for task, chunk in results:
                if isinstance(chunk, Exception):
                    self._fail(task, chunk)
                    continue
                label, size = task.cell.label, chunk.name.stop - chunk.name.first
                self._keep(label, chunk)
                split = chunk.name.first == task.first and chunk.name.stop < task.stop
                if split and limits.get(task.limit_key) != size:
                    limits[task.limit_key] = size
                    self.remarks.say(f"Out of memory: {label} goes on in chunks of {size}.")
                self.remarks.on_chunk(label, chunk)
                seconds += chunk.record["seconds"]
                advance(size)
        return seconds

    def _results(self) -> Generator[tuple[Task, Chunk | Exception], None, None]:
        how = self.execution
        if how.uses_dask:
            from risbc_torch.studies.execution.cluster import run_on_dask

            yield from run_on_dask(self.missing, how, self.failures, self.remarks.say)
            return
        computer = Computer(resolve_device(how.device or "cpu"))
        for task in plan.tasks(self.missing, how, computer.device.type == "cuda"):
            if task.cell.label not in self.failures:
                try:
                    yield from ((task, chunk) for chunk in computer.chunks(task))
                except Exception as error:
                    yield task, error

    def _fail(self, task: Task, error: Exception) -> None:
        label = task.cell.label
        if isinstance(task.cell.method, Method):
            raise error
        if label not in self.failures:
            self.failures[label] = error
            self.remarks.say(
                f"{label!r} raised {type(error).__name__}: {error}. It is raised again once any "
                "other methods have finished."
            )

    def _conclude(self) -> None:
        own = {c.label: c.method for c in self.missing if not isinstance(c.method, Method)}
        states = {label: custom.describe(function) for label, function in own.items()}
        conclude(self.store, states, self.failures, self.failures.keys() - self.established)

    def _keep(self, label: str, chunk: Chunk) -> None:
        try:
            self.store.write(label, chunk)
        except OSError as error:
            raise OSError(
                error.errno,
                f"{error.strerror or error}. Finished chunks are kept: once the folder can be "
                "written, run again to resume",
                str(self.store.folder),
            ) from error


def prepare(study: Study, folder: Path, execution: Execution, remarks: Remarks) -> Run:
    """Check the request and the folder, and find what is missing."""
    span = plan.shard_range(execution.shard, study.realizations)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    study = as_begun(study, Store(folder, manifest_of(study)), remarks.say)
    cells = [cell for entry in study.entries for cell in entry.cells]
    for cell in cells:
        # Refuses a memory budget that one realization exceeds.
        execution.batch_limits(cell)
        if cell.engine == "compiled" and str(execution.device).startswith("cuda"):
            raise InputError("The compiled engine runs on the CPU. Use the engine auto or torch.")
    store = Store(folder, manifest_of(study))
    established = claim(store)
    missing = plan.find_missing(study, store, span, remarks)
    total = (span[1] - span[0]) * len(cells)
    return Run(study, store, execution, missing, total, established, remarks)
