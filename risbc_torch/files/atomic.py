"""Files that appear whole or not at all."""

import os
import secrets
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from risbc_torch.model.errors import InputError

PathLike = str | os.PathLike[str]


def _create_beside(path: Path) -> Path:
    """A new, empty, hidden file in the folder of `path`, with the permissions of any new file."""
    temporary = path.with_name(f".{path.name[:40]}.{secrets.token_hex(8)}.tmp")
    try:
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise InputError(f"Cannot write {path}: it is {kind}. Name a file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Name another file.")
        temporary.touch(exist_ok=False)
    except FileNotFoundError:
        cause = "takes no new files" if path.parent.is_dir() else "does not exist"
        raise InputError(
            f"Cannot write {path}: the folder {path.parent} {cause}. Create it, or write elsewhere."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Write elsewhere.") from None
    return temporary


def _target(path: PathLike) -> Path:
    # Writing through a symbolic link keeps the link.
    target = Path(os.path.realpath(path)) if os.path.islink(path) else Path(path)
    if not target.name:
        raise InputError(f"Cannot write {target}: it is a folder. Name a file.")
    return target


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work, a path that cannot be written or that is one of the `inputs`."""
    _create_beside(_target(path)).unlink()
    if os.path.exists(path) and any(os.path.samefile(path, source) for source in inputs):
        raise InputError(f"{path} is also an input, and would be overwritten. Name another file.")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file, ending in .tmp, that replaces `path` if all goes well."""
    target = _target(path)
    temporary = _create_beside(target)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, temporary, str(temporary)):
            error.filename = os.fspath(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM until the end of a short block.

    `zipfile` cannot be interrupted cleanly: it raises another error, or prints one later.
    """
    held: list[int] = []
    # Only the main thread is interrupted, and only it may set handlers.
    main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if main and callable(signal.getsignal(n))]
    handlers = {n: signal.signal(n, lambda number, _: held.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
