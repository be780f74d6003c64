"""Minima and maxima without their kinks, at which a quasi-Newton search would stall.

Fairness and rate splitting take the least of several rates, and their optimum lies on the kink. The
log-sum-exp in its place is that of Nesterov, "Smooth minimization of non-smooth functions" (2005).
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from risbc_torch.model.link import Link, LinkFunction

# The width of a rounded kink, as a share of the value there. The optimum loses less than this, and
# the search's condition number is its inverse.
WIDTH = 0.004

_SIGNS = {"min": -1, "amin": -1, "minimum": -1, "max": 1, "amax": 1, "maximum": 1}


def smoothed(function: LinkFunction, link: Link) -> Tensor:
    """`function(link)`, with torch's minima and maxima of link's values rounded off."""
    with _Smoothing():
        return function(link)


class _Smoothing(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        exact, sign = func(*args, **kwargs), _SIGNS.get(getattr(func, "__name__", ""))
        if sign is None or not (args and args[0].is_floating_point()):
            return exact
        second = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("other"))
        if second is None:
            return exact
        if isinstance(second, Tensor):
            return _soft(torch.stack(torch.broadcast_tensors(args[0], second)), 0, sign)[0]
        if isinstance(exact, Tensor):
            return _soft(args[0], second, sign).view_as(exact)
        return type(exact)((_soft(args[0], second, sign).view_as(exact.values), exact.indices))


def _soft(values: Tensor, dim: Any, sign: int) -> Tensor:
    top = (sign * values).amax(dim, keepdim=True)
    width = WIDTH * top.abs().clamp(min=1e-100)
    # Far from the top a term is nothing, and must not be infinite.
    gaps = (sign * values - top).maximum(-1e3 * width) / width
    return sign * (top + width * gaps.logsumexp(dim, keepdim=True))
