"""Devices named by users."""

import torch

from risbc_torch.model.errors import InputError


def resolve_device(name: torch.device | str) -> torch.device:
    """The device of that name, once it is known to exist here."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"Unknown or unsupported device {name!r}. Use cpu, cuda or cuda:N.")
    if device.type == "cuda":
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        if (device.index or 0) >= count:
            cause = f"torch sees {count} CUDA devices"
            if torch.version.cuda is None:
                cause = f"torch {torch.__version__} was built without CUDA"
            raise InputError(
                f"Device {str(name)!r} is not available: {cause}. Use the device cpu, or run on "
                "a GPU node with a CUDA build of torch."
            )
    return device
