"""The limits on declared sizes, and sizes as people write them."""

import re

from risbc_torch.model.errors import InputError

# Read into memory at once; the default of `max_bytes`.
MAX_BYTES = 4 * 2**30
# Read or written piece by piece.
MAX_STREAMED_BYTES = 2**40
MAX_REALIZATIONS = 10**8
# Deflate packs at most 1032 to 1, so a file that declares more does not hold what it declares.
MAX_EXPANSION = 1100

_SIZE = re.compile(r"(\d+\.?\d*(?:e\d\d?)?)\s*(?:([kmgt])(i?))?b?")


def show_bytes(size: float) -> str:
    """A size such as `1.5 GiB`."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


def parse_bytes(text: str, name: str) -> int:
    """Bytes from text such as `500MB` or `2 GiB`."""
    match = _SIZE.fullmatch(text.strip().lower())
    if not match or not 0 < float(match[1]) < 1e30:
        raise InputError(f"Cannot read {name} {text!r}. Write a size such as 500MB or 2GiB.")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def check_size(what: str, size: int, limit: float) -> None:
    """Refuse to read more than `limit` bytes of something that can only be read whole."""
    if size > limit:
        raise InputError(
            f"{what} declares {show_bytes(size)}, past the limit of {show_bytes(limit)} for "
            "what is read at once. Save it as .npy, HDF5 or MATLAB v7.3, which are read in "
            "chunks, or raise max_bytes (--max-bytes)."
        )
