"""Run what a store is missing, in this process or on Dask."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.search.method import Method
from risbc_torch.studies.definition.entries import Cell
from risbc_torch.studies.definition.stored_channels import close_files
from risbc_torch.studies.definition.study import Study
from risbc_torch.studies.definition.user_function import UserFunction, describe_roles
from risbc_torch.studies.definition.user_method import describe_method
from risbc_torch.studies.execution.compute import Computer, Execution, Task
from risbc_torch.studies.execution.notices import SAMPLE_REALIZATIONS, Notices
from risbc_torch.studies.execution.plan import (
    Plan,
    chunk_length,
    chunk_tasks,
    make_plan,
    shard_range,
)
from risbc_torch.studies.storage.chunks import Chunk
from risbc_torch.studies.storage.migration import as_begun
from risbc_torch.studies.storage.registration import conclude, register
from risbc_torch.studies.storage.store import Store, manifest_of


@dataclass(frozen=True, eq=False)
class Run:
    """A study that is registered in its folder, and what it still lacks.

    Attributes:
        total: the designs that this run answers for: realizations × methods × sweep points.
        established: the labels that had results before this run.
        failures: by label, what a user's callable has raised.
    """

    study: Study
    store: Store
    execution: Execution
    plan: Plan
    total: int
    established: set[str]
    notices: Notices
    failures: dict[str, Exception] = field(default_factory=dict)

    @property
    def pending(self) -> int:
        """How many of `total` were not in the store at the start."""
        return self.plan.computed + self.plan.copied

    def announce(self, name: str, where: str = "") -> None:
        """Say what will be computed and what reused, in which units, and what looks wrong."""
        study, stored = self.study, self.total - self.pending
        part = f", shard {self.execution.shard}" if self.execution.shard else ""
        self.notices.say(
            f"{name}{part}: {self.pending} designs to compute, {stored} already stored"
            f"{' and reused' if stored else ''} (realizations: {study.realizations}, methods: "
            f"{len(study.entries)}, sweep points: {len(study.entries[0].cells)}{where})"
        )
        if self.plan.copied:
            self.notices.say(
                f"{self.plan.copied} of those to compute are copied from others that have the same "
                "channels, problem and method."
            )
        self.notices.on_settings(study)
        if self.plan.missing:
            self.notices.on_releases()
            length = chunk_length(self.plan, replace(self.execution, chunk_size=None), False)
            self.notices.on_channels(study, min(SAMPLE_REALIZATIONS, study.realizations, length))

    def execute(self, advance: Callable[[int], object]) -> float:
        """Compute and store what is missing; return the seconds spent inside the methods.

        `advance` is called after each stored chunk with the number of designs in it. If a user's
        callable raises, the other methods are finished first.
        """
        # Even with nothing to compute, checking the study has called its functions.
        seconds = self._complete(advance) if self.pending or self.study.functions else 0.0
        self.notices.on_results(self.study)
        return seconds

    def _complete(self, advance: Callable[[int], object]) -> float:
        try:
            self._copy_stored(advance)
            seconds = self._store_results(advance) if self.plan.missing else 0.0
        except BaseException:
            # The first error is the one to tell of.
            with suppress(OSError, InputError):
                self._conclude()
            raise
        finally:
            close_files(*self.plan.open_files)
        self._conclude()
        for error in self.failures.values():
            raise error
        return seconds

    def _copy_stored(self, advance: Callable[[int], object]) -> None:
        for cell, span, donor, name in self.plan.copies:
            chunks = list(self.store.read(donor.label, [name], lambda path: None))
            if not chunks:
                raise InputError(
                    f"A chunk of {donor.label!r} was removed or damaged while the study ran. "
                    "Finished chunks are kept: run again to resume."
                )
            self._keep_copy(cell, chunks[0].part(*span), donor)
            advance(span[1] - span[0])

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
                    self.notices.say(f"Out of memory: {label} goes on in chunks of {size}.")
                seconds += chunk.record["seconds"]
                advance(size)
                for twin in self.plan.twins[task.cell]:
                    self._keep_copy(twin, chunk, task.cell)
                    advance(size)
        return seconds

    def _results(self) -> Generator[tuple[Task, Chunk | Exception], None, None]:
        how = self.execution
        if how.uses_dask:
            from risbc_torch.studies.execution.cluster import run_on_dask

            yield from run_on_dask(self.plan, how, self.failures, self.notices.say)
            return
        computer = Computer(resolve_device(how.device or "cpu"))
        for task in chunk_tasks(self.plan, how, computer.device.type == "cuda"):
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
            self.notices.say(
                f"{label!r} raised {type(error).__name__}: {error}. It is raised again once any "
                "other methods have finished."
            )

    def _conclude(self) -> None:
        methods = {cell.label: cell.method for cell in self.plan.missing}
        states = {k: describe_method(m) for k, m in methods.items() if isinstance(m, UserFunction)}
        withdrawn = self.failures.keys() - self.established
        conclude(self.store, describe_roles(self.study.functions), states, self.failures, withdrawn)

    def _keep_copy(self, cell: Cell, chunk: Chunk, origin: Cell) -> None:
        """The copy keeps its `seconds`: they are what the method takes for these designs."""
        copied = {"copied_from": {"label": origin.label, "point": self.store.points[origin.point]}}
        name = replace(chunk.name, point=cell.point)
        self._keep(cell.label, Chunk(name, chunk.arrays, copied | chunk.record))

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
        self.notices.on_chunk(label, chunk)


def prepare(
    study: Study, folder: Path, execution: Execution, notices: Notices, redo: Any = None
) -> Run:
    """Check the request and the folder, set aside the labels in `redo`, and plan the rest."""
    redo = _redone_labels(redo, study, execution)
    span = shard_range(execution.shard, study.realizations)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    study = as_begun(study, Store(folder, manifest_of(study)), redo, notices.say)
    cells = [cell for entry in study.entries for cell in entry.cells]
    for cell in cells:
        # Refuses a memory budget that one realization exceeds.
        execution.batch_limits(cell)
        if cell.engine == "compiled" and str(execution.device).startswith("cuda"):
            raise InputError("The compiled engine runs on the CPU. Use the engine auto or torch.")
    store = Store(folder, manifest_of(study))
    established = register(store, redo)
    plan = make_plan(study, store, span, redo, notices)
    total = (span[1] - span[0]) * len(cells)
    return Run(study, store, execution, plan, total, established, notices)


def _redone_labels(redo: Any, study: Study, execution: Execution) -> list[str]:
    if redo is not None and not isinstance(redo, Iterable):
        raise InputError(f'redo lists the labels to compute anew, as in ["mine"], not {redo!r}.')
    labels = [redo] if isinstance(redo, str) else [] if redo is None else list(redo)
    known = [entry.label for entry in study.entries]
    for label in labels:
        if label not in known:
            raise InputError(f"redo: {unknown_name('label', label, known)}")
    if labels and execution.shard is not None:
        raise InputError(
            "With redo, each shard would set aside what the others have just computed. Run once "
            "with redo and no shard, stop that when it has begun, and then start the shards."
        )
    return labels
