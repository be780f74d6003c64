"""Living with torch's pool of OpenMP threads, which spins when idle and breaks in a fork."""

import ctypes
import os
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

# Torch takes the logarithm or sine of more numbers on its threads, which then spin for milliseconds
# on the cores that the next kernel needs.
_SERIAL_ELEMENTS = 2048
_OMP_PAUSE_SOFT = 1


def serially(function: Callable[..., Tensor], *batches: Tensor) -> Tensor:
    """`function` of the batches, in pieces of rows that are too small to wake the threads."""
    rows = max(1, _SERIAL_ELEMENTS // max(batch.shape[1:].numel() for batch in batches))
    if len(batches[0]) <= rows:
        return function(*batches)
    pieces = zip(*(batch.split(rows) for batch in batches), strict=True)
    return torch.cat([function(*piece) for piece in pieces])


@cache
def allow_forks() -> None:
    """Keep a forked child from waiting for ever for threads that only its parent has.

    The pool is ended before each fork, and both processes start another when they need it. An
    OpenMP older than 5.0 cannot do that, so there the child gets one thread, as in a DataLoader.
    """
    if not hasattr(os, "register_at_fork"):
        return
    try:
        end_pool = ctypes.CDLL(torch._C.__file__).omp_pause_resource_all
    except (OSError, AttributeError):
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))
    else:
        os.register_at_fork(before=partial(end_pool, _OMP_PAUSE_SOFT))
