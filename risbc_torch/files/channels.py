"""Channels from users' files, whole or chunk by chunk."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from risbc_torch.files import limits, native
from risbc_torch.files.atomic import PathLike
from risbc_torch.files.container import Container
from risbc_torch.files.inspection import Inspection
from risbc_torch.files.limits import MAX_BYTES
from risbc_torch.files.links import AXES, Link, agreed_sizes, make_link, split_mapping
from risbc_torch.files.selection import Selection, select
from risbc_torch.model.channels import Channels, Sizes
from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.model.units import show_bytes


def load_channels(
    path: PathLike | None = None,
    *,
    bs_ris: str | None = None,
    ris_user: str | None = None,
    direct: str | None = None,
    convention: str | None = None,
    realizations: Selection = None,
    users: Selection = None,
    max_bytes: float = MAX_BYTES,
) -> Channels:
    """Read channels from a MATLAB, NumPy, HDF5 or torch file.

    A native file needs only its path. For any other, name the links and the convention.

    Args:
        path: the file; may be left out if each link names its own.
        bs_ris, ris_user, direct: `[FILE:]NAME[,IMAGINARY_NAME]:AXES`, such as "G_all:NMB". The
            letters are B, N, M, K, and C for an axis of real and imaginary parts. A link without
            B is shared by all realizations. A direct link that is not named is absent.
        convention: "hermitian" for rows gᴴΘF + dᴴ, or "plain" for rows GΘF + D.
        realizations, users: a count, a slice, or a list of indices from 0.
        max_bytes: the most that is read into memory.
    """
    mapping = {"bs_ris": bs_ris, "ris_user": ris_user, "direct": direct}
    with ChannelSource(path, mapping, convention, realizations, users, max_bytes) as source:
        return source.read(0, len(source))


def open_channels(
    path: PathLike | None = None,
    *,
    convention: str | None = None,
    realizations: Selection = None,
    users: Selection = None,
    max_bytes: float = MAX_BYTES,
    **mapping: str | None,
) -> "ChannelSource":
    """Check the arguments of `load_channels`, and leave the reading for later."""
    for role in mapping:
        if role not in AXES:
            raise unknown_name("link", role, AXES)
    return ChannelSource(path, mapping, convention, realizations, users, max_bytes)


class ChannelSource(ExitStack):
    """Open files from which channels are read. Close it, or use it in a `with` statement.

    Attributes:
        realizations, users: the chosen indices in the file.
        defaults: a native file's `power`, `noise` and `weights`, those that it has.
        scenario: the settings, as JSON, of the scenario that a native file was drawn from.
        notes: what a user should know of how the file was read.
    """

    def __init__(
        self,
        path: PathLike | None,
        mapping: dict[str, str | None],
        convention: str | None,
        realizations: Selection,
        users: Selection,
        max_bytes: float,
    ) -> None:
        super().__init__()
        self._max_bytes = max_bytes
        self._files: dict[str, Container] = {}
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._main = main = None if path is None else self._open(path)
            own = main if main is not None and native.is_native(main) else None
            if own:
                native.check_version(own)
            named = {role: mapping[role] for role in AXES if mapping.get(role) is not None}
            if own and not named:
                self._links = native.native_links(own)
            elif "bs_ris" in named and "ris_user" in named:
                self._links = [self._link(role, text) for role, text in named.items()]
            else:
                raise _unmapped(None if own else main)
            self.convention = _convention(convention, own, mapped=bool(named))
            sizes = agreed_sizes(self._links)
            self.realizations = select(realizations, sizes["B"], "realizations")
            self.users = select(users, sizes["K"], "users")
            self.sizes = Sizes(sizes["N"], sizes["M"], len(self.users))
            self.sizes.check()
            self._check_declared_size()
            self.defaults = native.native_defaults(own, self.users, sizes["K"]) if own else {}
            self.scenario = native.stored_text(own, "scenario") if own else None
            self.notes = [
                f"{link.label} is shared by all realizations."
                for link in self._links
                if link.size("B") < sizes["B"]
            ]
            on_failure.pop_all()

    @property
    def paths(self) -> list[Path]:
        """Every file that is read."""
        return [file.path for file in self._files.values()]

    def __len__(self) -> int:
        return len(self.realizations)

    def read(self, first: int, stop: int) -> Channels:
        """The chosen realizations from `first` up to `stop`, on the CPU."""
        chosen = self.realizations[first:stop]
        if not chosen:
            raise InputError(f"No realization lies in {first}:{stop}: there are {len(self)}.")
        size = self.bytes_for(len(chosen))
        if size > self._max_bytes:
            raise InputError(
                f"{len(chosen)} realizations of {self.paths[0]} take {show_bytes(size)}, past the "
                f"limit of {show_bytes(self._max_bytes)} for what is read at once. Select fewer "
                "realizations, let risbc solve read them in chunks, or raise max_bytes."
            )
        f, *rows = (link.read(chosen) for link in self._links)
        if list(self.users) != list(range(rows[0].shape[1])):
            rows = [np.take(row, self.users, axis=1) for row in rows]
        return (Channels.from_plain if self.convention == "plain" else Channels)(f, *rows)

    def bytes_for(self, count: int) -> int:
        """The memory that `count` realizations take in double precision, with all users."""
        return 16 * sum(
            min(count, link.size("B"))
            * link.size(AXES[link.role][1])
            * link.size(AXES[link.role][2])
            for link in self._links
        )

    def _check_declared_size(self) -> None:
        size, stored = self.bytes_for(len(self)), sum(file.size for file in self._files.values())
        if len(self) > limits.MAX_REALIZATIONS or size > limits.MAX_STREAMED_BYTES:
            limit = f"{limits.MAX_REALIZATIONS} and {show_bytes(limits.MAX_STREAMED_BYTES)}"
        elif size > max(self._max_bytes, limits.MAX_EXPANSION * stored):
            limit = f"{show_bytes(self._max_bytes)} for a file of only {show_bytes(stored)}"
        else:
            return
        raise InputError(
            f"{self.paths[0]} declares {len(self)} realizations and {show_bytes(size)}, past the "
            f"limit of {limit}. Check that it was written in full, or select fewer realizations."
        )

    def _open(self, path: Any) -> Container:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must name a file, not be a {type(path).__name__}.")
        key = os.path.realpath(path)
        if key not in self._files:
            self._files[key] = self.enter_context(Container(path, self._max_bytes))
        return self._files[key]

    def _link(self, role: str, text: object) -> Link:
        source, axes = split_mapping(role, text)
        # A comma may also be part of a name or a path.
        whole = self._main is not None and self._main.find(source) is not None
        head, _, tail = source.rpartition(":")
        if whole or self._locate(source):
            pieces = [source]
        elif self._locate(head):
            pieces = [f"{head}:{name}" for name in tail.split(",", 1)]
        else:
            pieces = source.split(",", 1)
        found = [self._resolve(piece) for piece in pieces]
        parts = [file.numeric(name) for file, name in found]
        return make_link(role, source, axes, parts, found[0][0].matlab)

    def _resolve(self, source: str) -> tuple[Container, str]:
        """The file and the variable's name, from `NAME`, `FILE:NAME` or a file of one array."""
        if self._main is not None and self._main.find(source) is not None:
            return self._main, source
        head, _, tail = source.rpartition(":")
        for place, name in ((source, "array"), (head, tail)):
            if path := self._locate(place):
                return self._open(path), name
        if head or self._main is None:
            raise InputError(f"The file {head or source!r} does not exist. Check the path.")
        return self._main, source

    def _locate(self, name: str) -> Path | None:
        """The file of that name beside the main one, or in the working folder."""
        folders = [Path()] if self._main is None else [self._main.path.parent, Path()]
        found: Sequence[Path] = [each / name for each in folders if os.path.isfile(each / name)]
        if len({path.resolve() for path in found}) > 1:
            raise InputError(f"{name!r} may be {found[0]} or ./{found[1]}. Give its full path.")
        return found[0] if found else None


def _unmapped(file: Container | None) -> InputError:
    cure = "Name both bs_ris and ris_user as NAME:AXES (--bs-ris, --ris-user), and the convention."
    if file is None:
        return InputError(cure)
    inspection = Inspection(file)
    lines = [f"{file.path} is not a native channel file. {cure} It holds:", *inspection.table()]
    return InputError("\n".join(lines + inspection.verdict()))


def _convention(given: str | None, own: Container | None, mapped: bool) -> str:
    stored = native.stored_text(own, "convention") if own else None
    if own and own.find("convention") is not None and stored not in native.CONVENTIONS:
        raise unknown_name(f"convention in {own.path}:", stored, native.CONVENTIONS)
    if given is None and mapped:
        choice = " or ".join(f"{name!r} for {row}" for name, row in native.CONVENTIONS.items())
        raise InputError(
            f"No file reveals its convention. Give convention (--convention): {choice}."
        )
    if given is not None and given not in tuple(native.CONVENTIONS):
        raise unknown_name("convention", given, native.CONVENTIONS)
    if own and not mapped and stored and given not in (None, stored):
        raise InputError(f"{own.path} records the convention {stored!r}. Leave out {given!r}.")
    return given or stored or "hermitian"
