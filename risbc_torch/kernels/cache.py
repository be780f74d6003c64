"""Machine code for a kernel: compiled once, and kept on disk.

Numba's own cache notices a change only in the file of the outermost function, trusts what it reads,
and can mix up entries that two processes write at once. Here a file is named by a digest of all
that went into the code, carries a checksum, and appears in one step. A file that is missing, stale
or damaged, and a folder that cannot be written, cost a compilation and nothing else.
"""

import ctypes
import hashlib
import json
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

import filelock
import llvmlite
import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from risbc_torch.kernels.language import OPTIONS

# A process waits this long for another to compile the same kernel, and then does so itself.
_LONGEST_WAIT = 60.0
# Versions of one kernel in a folder, which several installations and kinds of CPU may share.
_KEPT_VERSIONS = 16
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")

# The loaded libraries, whose code must outlive every call.
_LIBRARIES: list[Any] = []


def machine_code(name: str, entry: Callable[..., None]) -> Callable[..., None]:
    """`entry`, a function of records, as a function of their addresses that releases the GIL."""
    file = f"{name}-{fingerprint(entry)}.kernel"
    address = _load(file)
    if address is None:
        with ExitStack() as stack:
            _take_turn(stack, file)
            address = _load(file) or _compile(name, entry, file)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * entry.__code__.co_argcount)(address)


def cache_folders() -> list[Path]:
    """NUMBA_CACHE_DIR if it is set, or else a folder of the installation and one of the user."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "risbc_torch")]
    home = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    own = Path(home or os.path.expanduser("~/.cache"), "risbc_torch")
    return [Path(__file__).with_name("__pycache__"), *([own] if own.is_absolute() else [])]


def fingerprint(entry: Callable[..., None]) -> str:
    """A digest of the compiler, the CPU, and the source and constants of the modules in use."""
    parts: list[Any] = [sys.version_info[:2], numba.__version__, llvmlite.__version__]
    parts += [cpu_target.target_context.codegen().magic_tuple(), entry.__qualname__]
    parts += [getattr(numba.config, name, None) for name in _SETTINGS]
    for module in sorted(_modules(entry), key=lambda module: module.__name__):
        constants = [item for item in vars(module).items() if item[0].isupper()]
        parts += [_source_digest(module), [item for item in constants if _is_number(item[1])]]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _is_number(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_number, value))
    return isinstance(value, int | float | complex)


def _modules(entry: Callable[..., None]) -> set[ModuleType]:
    """The module of `entry`, and those beside it or among the kernels that it draws on."""
    roots = (__name__.rpartition(".")[0], entry.__module__.rpartition(".")[0] or entry.__module__)
    found: set[ModuleType] = set()
    waiting = [entry.__module__, __name__]
    while waiting:
        module = sys.modules[waiting.pop()]
        if module not in found:
            found.add(module)
            homes = (getattr(value, "__module__", None) for value in vars(module).values())
            waiting += [home for home in homes if isinstance(home, str) and home.startswith(roots)]
    return found


@cache
def _source_digest(module: ModuleType) -> str:
    loader: Any = module.__loader__
    return hashlib.sha256(loader.get_data(module.__file__)).hexdigest()


def _checksum(file: str, content: bytes) -> bytes:
    return hashlib.sha256(file.encode() + content).digest()


def _intact_copies(file: str) -> Iterator[bytes]:
    for folder in cache_folders():
        with suppress(OSError):
            stored = (folder / file).read_bytes()
            if stored[:32] == _checksum(file, stored[32:]):
                yield stored[32:]


def _load(file: str) -> int | None:
    """The address of the stored code, or None."""
    for content in _intact_copies(file):
        header, _, code = content.partition(b"\n")
        name, symbol, size = json.loads(header)
        with global_compiler_lock:
            codegen = cpu_target.target_context.codegen()
            library = codegen.unserialize_library((name, "object", (code[:size], code[size:])))
            _LIBRARIES.append(library)
            return library.get_pointer_to_function(symbol)
    return None


def _take_turn(stack: ExitStack, file: str) -> None:
    """Wait while another process compiles the file. That only saves work, so it may fail."""
    for folder in cache_folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"{file.partition('-')[0]}.lock"
            stack.enter_context(filelock.FileLock(path, _LONGEST_WAIT))
        except filelock.Timeout:
            return
        except (OSError, NotImplementedError):
            continue
        return


def _compile(name: str, entry: Callable[..., None], file: str) -> int:
    notice = f"Compiling {name} for this CPU. That takes about half a minute, and is done once.\n"
    with suppress(AttributeError, OSError, ValueError):  # There may be no stream, or a closed one.
        sys.stderr.write(notice)
        sys.stderr.flush()
    *records, _ = get_type_hints(entry).values()
    signature = numba.void(*(record.numba_type for record in records))
    function: Any = numba.cfunc(signature, **OPTIONS)(entry)
    _LIBRARIES.append(function)
    with global_compiler_lock:
        library, _, (code, bitcode) = function._library.serialize_using_object_code()
    header = json.dumps([library, function.native_name, len(code)]).encode()
    for folder in cache_folders():
        with suppress(OSError):
            _save(folder, file, header + b"\n" + code + bitcode)
    return function.address


def _save(folder: Path, file: str, content: bytes) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f"{file}.{uuid.uuid4().hex}"
    try:
        draft.write_bytes(_checksum(file, content) + content)
        draft.replace(folder / file)
    finally:
        draft.unlink(missing_ok=True)
    versions = folder.glob(f"{file.partition('-')[0]}-*.kernel*")
    for path in sorted(versions, key=os.path.getmtime)[:-_KEPT_VERSIONS]:
        path.unlink()
