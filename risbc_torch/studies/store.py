"""The result folder: a manifest and chunk files, shared between processes without locks."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

from risbc_torch.files.atomic import atomic_write
from risbc_torch.model.errors import InputError
from risbc_torch.studies.chunks import (
    STORE_FORMAT,
    Chunk,
    ChunkName,
    DamagedChunkError,
    check_format,
    read_chunk,
    write_chunk,
)
from risbc_torch.studies.settings import Settings, difference
from risbc_torch.studies.study import Study
from risbc_torch.studies.sweep import Axis

MANIFEST = "manifest.json"


class StoredMethod(TypedDict):
    """A method of the manifest."""

    label: str
    objective: str
    settings: Settings


class Manifest(TypedDict):
    """The study that a folder holds. It is all that is needed to read the chunks."""

    format: int
    description: str
    realizations: int
    users: int
    settings: Settings
    axes: list[Axis]
    methods: list[StoredMethod]


def manifest_of(study: Study) -> Manifest:
    """The manifest of a folder that holds this study and nothing else."""
    return {
        "format": STORE_FORMAT,
        "description": study.description,
        "realizations": study.realizations,
        "users": max(cell.source.sizes.users for cell in study.entries[0].cells),
        "settings": study.settings,
        "axes": study.axes,
        "methods": [
            {"label": e.label, "objective": e.cells[0].problem._name, "settings": e.settings}
            for e in study.entries
        ],
    }


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if it has none."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        check_format(manifest, path)
        if manifest.keys() >= Manifest.__required_keys__:
            return manifest
    except (FileNotFoundError, NotADirectoryError):
        return None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(
        f"{path} is damaged or was not written by risbc. If this folder holds your study, move "
        "that file away and run the study again: the chunks are kept. Otherwise use another folder."
    )


class Store:
    """A folder seen through a manifest: chunks that do not belong to it are refused."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.manifest = manifest
        self._methods = {method["label"]: method["settings"] for method in manifest["methods"]}

    def method_folder(self, label: str) -> Path:
        """Labels are free text, and may differ only by case: the digest tells them apart."""
        slug = re.sub("[^a-z0-9]+", "-", label.lower()).strip("-")[:32] or "method"
        return self.folder / "chunks" / f"{slug}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"

    def names(self, label: str) -> list[ChunkName]:
        """The method's chunk files, those with the most extras last."""
        names = (ChunkName.parse(path.name) for path in self.method_folder(label).glob("*.npz"))
        return sorted(filter(None, names), key=lambda name: (len(name.extras), str(name)))

    def read(
        self, label: str, names: list[ChunkName], damaged: Callable[[Path], object]
    ) -> Iterator[Chunk]:
        """The sound chunks among `names`, one at a time. `damaged` is told of the others."""
        for name in names:
            path = self.method_folder(label) / str(name)
            try:
                chunk = read_chunk(path, name)
            except FileNotFoundError:
                # Another run has just set it aside.
                continue
            except DamagedChunkError:
                damaged(path)
                continue
            self._check_study(chunk.record["study"], path)
            self._check_method(label, chunk.record["method"], path)
            yield chunk

    def write(self, label: str, chunk: Chunk) -> None:
        """Store a chunk, together with the study and the method that it belongs to."""
        owner = {"study": self.manifest["settings"], "label": label, "method": self._methods[label]}
        write_chunk(
            self.method_folder(label), Chunk(chunk.name, chunk.arrays, owner | chunk.record)
        )

    def claim(self) -> None:
        """Record the study in the folder; refuse, changing nothing, if it holds another."""
        stored = read_manifest(self.folder) or self._create()
        self._check_study(stored["settings"], self.folder)
        kept = [method for method in stored["methods"] if self.names(method["label"])]
        for method in kept:
            if method["label"] in self._methods:
                self._check_method(method["label"], method["settings"], self.folder)
        others = [method for method in kept if method["label"] not in self._methods]
        merged = self.manifest | {"methods": self.manifest["methods"] + others}
        if merged != stored:
            with atomic_write(self.folder / MANIFEST) as temporary:
                _dump(merged, temporary)

    def _create(self) -> Manifest:
        """Write the first manifest. Of several runs that start at once, exactly one succeeds."""
        self._check_orphans()
        self.folder.mkdir(parents=True, exist_ok=True)
        draft, path = self.folder / f".{MANIFEST}.{os.urandom(8).hex()}", self.folder / MANIFEST
        try:
            with atomic_write(draft) as temporary:
                _dump(self.manifest, temporary)
            try:
                os.link(draft, path)
            except OSError:
                # Either another run was first, or the file system has no hard links.
                if not path.exists():
                    draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        return read_manifest(self.folder) or self.manifest

    def _check_orphans(self) -> None:
        """Without a manifest, the chunks themselves say whose they are."""
        for path in self.folder.glob("chunks/*/*.npz"):
            with suppress(DamagedChunkError):
                if name := ChunkName.parse(path.name):
                    record = read_chunk(path, name).record
                    self._check_study(record["study"], self.folder)
                    if record["label"] in self._methods:
                        self._check_method(record["label"], record["method"], self.folder)

    def _check_study(self, stored: Settings, place: Path) -> None:
        if found := difference(stored, self.manifest["settings"]):
            raise InputError(
                f"{place} holds a different study: {found}. It was left untouched. Use another "
                "folder; only realizations and the list of methods may change within one."
            )

    def _check_method(self, label: str, stored: Settings, place: Path) -> None:
        if found := difference(stored, self._methods[label]):
            raise InputError(
                f"{place} holds a different method under the label {label!r}: {found}. It was "
                f"left untouched. Give the method a new label, or remove "
                f"{self.method_folder(label)} to compute it afresh."
            )


def _dump(manifest: Any, path: Path) -> None:
    path.write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")
