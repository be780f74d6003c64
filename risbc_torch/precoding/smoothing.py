"""Minima and maxima without their kinks, at which a quasi-Newton search would stall.

Fairness and rate splitting take the least of several rates, and their optimum lies on the kink. The
log-sum-exp in its place is that of Nesterov, "Smooth minimization of non-smooth functions" (2005).
It errs on the safe side of a constraint that all of its terms must meet.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from risbc_torch.model.link import Link, LinkFunction
from risbc_torch.numerics.tensors import tiny

# A kink is rounded over what its terms change when the powers change by about this share. The
# optimum loses about as much, and the search's condition number is its inverse.
WIDTH = 0.005
# The same for a jump on a grid. It takes the terms off their tie, which a narrow kink would count
# as a loss, though new beams would restore the tie.
JUMP_WIDTH = 0.2
# The change is measured on a link whose signals are dimmed by this share, and its interference by
# half as much, so that an SINR changes even where the noise does not count.
_DIMMING = 0.4

_SIGNS = {"min": -1, "amin": -1, "minimum": -1, "max": 1, "amax": 1, "maximum": 1}


def smoothed(function: LinkFunction, link: Link, share: float = WIDTH) -> Tensor:
    """`function(link)`, with torch's minima and maxima of link's values rounded off."""
    received, power = link.received, link.power

    @cache
    def dimmed_terms() -> Iterator[Tensor]:
        signals = torch.eye(*received.shape[-2:], dtype=received.dtype, device=received.device)
        kinks: list[Tensor] = []

        def note(terms: Tensor, dim: Any) -> Tensor:
            kinks.append(terms)
            return terms.amax(dim, keepdim=True)

        with _Maxima(note):
            function(Link(received * (1 - _DIMMING / 2 * (1 + signals)), power * (1 - _DIMMING)))
        return iter(kinks)

    with _Maxima(lambda terms, dim: _soft_maximum(terms, next(dimmed_terms(), terms), dim, share)):
        # Copies, as the function may work in place.
        return function(Link(received.clone(), power.clone()))


class _Maxima(TorchFunctionMode):
    """Computes every minimum and maximum by `maximum(terms, dim)`, which keeps the dimension."""

    def __init__(self, maximum: Callable[[Tensor, Any], Tensor]) -> None:
        super().__init__()
        self.maximum = maximum

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        exact, sign = func(*args, **kwargs), _SIGNS.get(getattr(func, "__name__", ""))
        if sign is None:
            return exact
        named = [kwargs[key] for key in ("input", "dim", "axis", "other") if key in kwargs]
        operands: list[Any] = [*args, *named, None]
        first, second = operands[:2]
        result = exact if isinstance(exact, Tensor) else exact.values
        if second is None or not result.is_floating_point():
            return exact
        if isinstance(second, Tensor):
            first, second = torch.stack(torch.broadcast_tensors(first, second)), 0
        result = sign * self.maximum(sign * first, second).view_as(result)
        return result if isinstance(exact, Tensor) else type(exact)((result, exact.indices))


def _soft_maximum(terms: Tensor, dimmed: Tensor, dim: Any, share: float) -> Tensor:
    top = terms.amax(dim, keepdim=True)
    # From the terms' changes and not their sizes, which would depend on an offset.
    changes = (terms - dimmed).nan_to_num(0, 0, 0).abs()
    reach = (terms - top + changes).amax(dim, keepdim=True)
    width = (share / _DIMMING * reach).clamp(min=tiny(top) ** 0.5)
    # Far from the top a term is nothing, and must not be infinite.
    gaps = (terms - top).maximum(-1e3 * width) / width
    return top + width * gaps.logsumexp(dim, keepdim=True)
