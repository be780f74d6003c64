"""The limits on declared sizes."""

from risbc_torch.model.errors import InputError
from risbc_torch.model.units import show_bytes

# Read into memory at once; the default of `max_bytes`.
MAX_BYTES = 4 * 2**30
# Read or written piece by piece.
MAX_STREAMED_BYTES = 2**40
MAX_REALIZATIONS = 10**8
# Deflate packs at most 1032 to 1, so a file that declares more does not hold what it declares.
MAX_EXPANSION = 1100


def check_size(what: str, size: int, limit: float) -> None:
    """Refuse to read more than `limit` bytes of something that can only be read whole."""
    if size > limit:
        raise InputError(
            f"{what} declares {show_bytes(size)}, past the limit of {show_bytes(limit)} for "
            "what is read at once. Save it as .npy, HDF5 or MATLAB v7.3, which are read in "
            "chunks, or raise max_bytes (--max-bytes)."
        )
