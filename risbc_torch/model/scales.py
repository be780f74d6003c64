"""Values on the scale on which they are shown, which may be decibels."""

from typing import Any

import numpy as np

from risbc_torch.model.units import Quantity


def to_decibels(values: Any, unit: str = "dB") -> Any:
    """Ratios in "dB", or watts in "dBm". Zero and less become −inf."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.maximum(values, 0)) + (30 if unit == "dBm" else 0)


def scaled(quantity: Quantity, values: Any) -> Any:
    """Stored values of the quantity in the unit of `scale_unit`."""
    return to_decibels(values, quantity.decibels) if quantity.decibels else values


def scale_unit(quantity: Quantity) -> str:
    """The unit in which the quantity is shown."""
    return quantity.decibels or quantity.unit
