"""A result folder on a network file system, where handles go stale and listings are slow."""

import errno
import os
from collections import Counter
from pathlib import Path

import pytest

from risbc_torch.studies.api import load_study
from risbc_torch.studies.execution.compute import Execution
from risbc_torch.studies.execution.notices import Notices
from risbc_torch.studies.execution.run import prepare
from risbc_torch.studies.storage import chunks
from risbc_torch.studies.storage.store import Store


@pytest.mark.parametrize("pattern", ["*.npz", "manifest.json"])
def test_a_stale_handle_is_tried_again(study, run, monkeypatch, pattern):
    run(study, shard="1/2")
    read, tries, failures = Path.read_bytes, Counter(), 2

    def stale_at_first(path):
        tries[path] += 1
        if path.match(pattern) and tries[path] <= failures:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", stale_at_first)
    monkeypatch.setattr(chunks, "_STALE_PAUSES", (0, 0))
    assert run(study)[1] == 24
    failures = 1000
    with pytest.raises(OSError, match=os.strerror(errno.ESTALE)):
        run(study)


def test_a_shard_lists_each_folder_once(study, run, tmp_path, monkeypatch):
    run(study, shard="1/2")
    names, listed = Store.names, []

    def counting(store, label):
        listed.append(label)
        return names(store, label)

    monkeypatch.setattr(Store, "names", counting)
    shard = Execution(shard="2/2")
    prepare(load_study(study), tmp_path / "out", shard, Notices(print, print)).execute(print)
    assert listed == ["random-ris", "dft-ris"]
