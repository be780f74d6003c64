"""Devices that users name, or that their tensors are on."""

import torch

from risbc_torch.model.errors import InputError

SUPPORTED = ("cpu", "cuda")


def resolve_device(name: torch.device | str) -> torch.device:
    """The device of that name, once it is known to exist here."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in SUPPORTED:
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


def check_tensor(tensor: torch.Tensor, name: str) -> None:
    """Refuse a tensor that is not dense, or not on the CPU or a CUDA device."""
    if tensor.device.type not in SUPPORTED:
        raise InputError(
            f"{name} is on the device {tensor.device}, which is not supported. Move it to cpu or "
            "cuda first."
        )
    if tensor.layout != torch.strided or tensor.is_nested:
        raise InputError(f"{name} is not a dense tensor. Convert it first, as with .to_dense().")
