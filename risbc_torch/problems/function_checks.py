"""Trying a user's objective or constraints on made-up powers, before any search."""

import torch
from torch import Tensor

from risbc_torch.model.errors import InputError
from risbc_torch.model.link import Link, LinkFunction
from risbc_torch.numerics.draws import uniform

# The trial links have SNRs from 10⁻⁶ to 10¹⁸, since a function may be flat outside its own range.
# It must be a number between these two, where nothing overflows.
_EXPONENTS, _ORDINARY = (-6, 18), (1e-2, 1e3)
_AXES = "The leading axes are realizations: reduce only over the last ones, as in .sum(-1)."
# By a word of the error that a function raises.
_CURES = {
    "numpy": "Use torch's tensors and functions, such as torch.log2, and not NumPy's",
    "double": "The link is in double precision: give your own tensors dtype=torch.float64",
    "boolean value": "Use torch.where, torch.minimum and torch.maximum for if, min and max",
}


def check_function(
    function: LinkFunction, name: str, rows: int, streams: int, power: float
) -> None:
    """Refuse a function that no search could use. `name` is "objective" or "constraints"."""
    try:
        _check_on(torch.device("cpu"), function, name, (rows, streams), power)
    except InputError:
        if not torch.cuda.is_available():
            raise
        # It may hold tensors that are on the card.
        _check_on(torch.device("cuda"), function, name, (rows, streams), power)


def _check_on(
    device: torch.device, function: LinkFunction, name: str, shape: tuple[int, int], power: float
) -> None:
    # More links than rows or beams, so that no axis can pass for another.
    count = max(shape) + 50
    snrs = torch.logspace(*_EXPONENTS, count, dtype=torch.float64, device=device)
    keys = torch.arange(count, device=device)
    with torch.inference_mode(False), torch.enable_grad():
        received = snrs[:, None, None] * uniform(keys, *shape) ** 2
        powers = received.requires_grad_(), (power * uniform(keys + count)).requires_grad_()
        result = _call(function, name, *powers)
        ordinary = (snrs > _ORDINARY[0]) & (snrs < _ORDINARY[1])
        if not result[ordinary].isfinite().all():
            raise InputError(
                f"{name}(link) gives NaN or infinity for ordinary powers. Keep the arguments of "
                "logarithms, roots and divisors above zero, as with .clamp(min=1e-12)."
            )
        alone = _call(function, name, *(part[ordinary] for part in powers)).detach()
        whole = result[ordinary].detach()
        # Each constraint has its own scale.
        rounding = torch.finfo(whole.dtype).eps ** 0.5 * whole.abs().amax(0)
        if ((alone - whole).abs() > rounding).any():
            raise InputError(
                f"{name}(link) mixes realizations, or is random: its result for one link changes "
                f"with the others. {_AXES}"
            )
        _check_gradient(f"{name}(link)", result, powers, ordinary)
        for index, margins in enumerate(result.T if result.ndim == 2 else []):
            # A constant, as for a user without a demand, needs no gradient.
            if (margins != margins[0]).any():
                _check_gradient(f"{name}(link)[..., {index}]", margins, powers, ordinary)


def _call(function: LinkFunction, name: str, received: Tensor, power: Tensor) -> Tensor:
    """The result, once it is seen to be a real tensor of the right shape."""
    shapes = f"The last two axes of link.received are (K, J) = {tuple(received.shape[1:])}"
    try:
        result = function(Link(received.clone(), power.clone()))
    except Exception as error:
        cure = next((cure for word, cure in _CURES.items() if word in str(error).lower()), shapes)
        raise InputError(f"{name}(link) raised {type(error).__name__}: {error}\n{cure}.") from error
    if not isinstance(result, Tensor):
        kind = f"{type(result).__module__}.{type(result).__name__}".removeprefix("builtins.")
        raise InputError(
            f"{name}(link) returned a {kind}. Return one torch tensor, computed from the link by "
            "torch's functions, so that it has a gradient."
        )
    axes = 1 if name == "objective" else 2
    if result.ndim != axes or len(result) != len(power) or not result.numel():
        wanted = "one number" if axes == 1 else "C numbers, even for C = 1 (add [..., None]),"
        raise InputError(
            f"{name}(link) returned the shape {tuple(result.shape)} for {len(power)} realizations, "
            f"but must give {wanted} for each. {_AXES}"
        )
    if not result.is_floating_point():
        raise InputError(
            f"{name}(link) returned {result.dtype}, which has no gradient to follow. Return real "
            "numbers: for a ≥ b, write a - b."
        )
    return result


def _check_gradient(
    name: str, result: Tensor, powers: tuple[Tensor, ...], ordinary: Tensor
) -> None:
    slopes = [torch.zeros_like(power) for power in powers]
    if result.requires_grad:
        # Unequal weights, or the gradients of a constraint's two bounds would cancel.
        weights = uniform(torch.arange(len(result), device=result.device), *result.shape[1:])
        try:
            slopes = list(
                torch.autograd.grad(
                    result, powers, weights, retain_graph=True, materialize_grads=True
                )
            )
        except RuntimeError as error:
            raise InputError(f"The gradient of {name} failed: {error}") from error
    if not any(slope.nan_to_num(0).any() for slope in slopes):
        raise InputError(
            f"{name} has no gradient in the link. Compute it from link.received, link.sinr "
            "or link.power by smooth torch functions, without .detach(), NumPy or rounding."
        )
    if not all(slope[ordinary].isfinite().all() for slope in slopes):
        raise InputError(
            f"The gradient of {name} is NaN or infinite for ordinary powers. Both branches "
            "of a torch.where must be finite, and the argument of a root above zero."
        )
