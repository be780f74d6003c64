"""What is still to compute, cut into tasks."""

import heapq
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from risbc_torch.model.errors import InputError
from risbc_torch.studies.definition.study import Cell, Study
from risbc_torch.studies.execution.compute import Execution, Task
from risbc_torch.studies.execution.notices import Remarks
from risbc_torch.studies.storage.chunks import gaps
from risbc_torch.studies.storage.store import Store

# The most realizations, and bytes of channels, in a chunk. A stop loses at most one chunk, while a
# GPU needs large batches to be busy.
_CPU_CHUNK = (8192, 2**27)
_GPU_CHUNK = (65_536, 2**30)
# Under a memory budget, a chunk's channels take this share of it.
_CHANNEL_SHARE = 1 / 8

Missing = dict[Cell, list[tuple[int, int]]]


def shard_range(shard: str | None, realizations: int) -> tuple[int, int]:
    """The realizations of shard `i/n`. Shard 0 is shard n, so arrays may count from 0 or from 1."""
    if shard is None:
        return 0, realizations
    found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", str(shard))
    index, count = map(int, found.groups()) if found else (0, 0)
    if count < 1 or index > count:
        raise InputError(f"shard must be i/n with i from 1 to n, such as 3/16, not {shard!r}.")
    index = index or count
    return (index - 1) * realizations // count, index * realizations // count


def find_missing(study: Study, store: Store, span: tuple[int, int], remarks: Remarks) -> Missing:
    """The ranges within `span` that no sound chunk covers. Damaged chunks are set aside."""

    def set_aside(path: Path) -> None:
        remarks.say(f"{path} is damaged and will be computed again.")
        with suppress(FileNotFoundError):
            path.replace(path.with_suffix(".damaged"))

    missing: Missing = {}
    for entry in study.entries:
        names = [n for n in store.names(entry.label) if n.first < span[1] and n.stop > span[0]]
        covered = defaultdict(list)
        for chunk in store.read(entry.label, names, set_aside):
            remarks.on_chunk(entry.label, chunk)
            if chunk.name.extras >= entry.cells[0].extras:
                covered[chunk.name.point].append((chunk.name.first, chunk.name.stop))
        missing |= {cell: list(gaps(covered[cell.point], *span)) for cell in entry.cells}
    return {cell: ranges for cell, ranges in missing.items() if ranges}


def count_missing(missing: Missing) -> int:
    """The number of designs to compute."""
    return sum(stop - first for ranges in missing.values() for first, stop in ranges)


def chunk_length(missing: Missing, execution: Execution, gpu: bool, workers: int = 1) -> int:
    """The user's chunk size, or one that bounds memory and leaves a task for every worker."""
    if execution.chunk_size is not None:
        return execution.chunk_size
    most, room = _GPU_CHUNK if gpu else _CPU_CHUNK
    if execution.memory_budget is not None:
        room = min(int(execution.memory_budget * _CHANNEL_SHARE), _GPU_CHUNK[1])
    largest = max(cell.source.bytes_each for cell in missing)
    return max(1, min(most, room // largest, math.ceil(count_missing(missing) / workers)))


def tasks(missing: Missing, execution: Execution, gpu: bool, workers: int = 1) -> Iterator[Task]:
    """All cells advance together, so that an unfinished study already has every curve."""
    length = chunk_length(missing, execution, gpu, workers)

    def cut(cell: Cell) -> Iterator[Task]:
        limits = execution.batch_limits(cell)
        for first, stop in missing[cell]:
            for start in range(first, stop, length):
                yield Task(cell, start, min(start + length, stop), limits)

    return heapq.merge(*map(cut, missing), key=lambda task: (task.first, task.cell.point))


def open_files(missing: Missing) -> set[str]:
    """The keys of the channel files that are read for these cells."""
    return {key for cell in missing for key in cell.source.open_files}
