"""The precision in which it is safe to iterate."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch

_DOUBLE = ContextVar("double", default=False)
_TF32_OVERRIDE = "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE"


@contextmanager
def double_precision() -> Iterator[None]:
    """Inside the block, and in this thread alone, every method iterates in complex128."""
    token = _DOUBLE.set(True)
    try:
        yield
    finally:
        _DOUBLE.reset(token)


def double_is_forced() -> bool:
    """Whether this thread is inside `double_precision`."""
    return _DOUBLE.get()


def working_dtype(device: torch.device) -> torch.dtype:
    """complex64, unless the user lets torch round single-precision products to TF32 or bfloat16.

    That setting is global, so it is read and never changed. Double precision is immune to it.
    """
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    exact = backend.matmul.fp32_precision in ("none", "ieee")
    if not exact and device.type == "cuda" and os.environ.get(_TF32_OVERRIDE) == "1":
        _warn_of_override()
    return torch.complex64 if exact and not double_is_forced() else torch.complex128


@cache
def _warn_of_override() -> None:
    warnings.warn(
        f"{_TF32_OVERRIDE}=1, as NVIDIA's containers set it, lets torch round single-precision "
        "products to TF32. So iterations run in complex128, which is slow on most cards. Unset "
        "the variable before Python starts.",
        RuntimeWarning,
        stacklevel=1,
    )
