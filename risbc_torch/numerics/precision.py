"""The precision in which it is safe to iterate."""

import torch


def working_dtype(device: torch.device) -> torch.dtype:
    """complex64, unless the user lets torch round single-precision products to TF32 or bfloat16.

    That setting is global, so it is read and never changed. Double precision is immune to it.
    """
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    exact = backend.matmul.fp32_precision in ("none", "ieee")
    return torch.complex64 if exact else torch.complex128
