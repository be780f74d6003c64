"""The nearest point to the origin on one real quadric, through its secular equation.

Source: Moré, "Generalizations of the trust region problem".
"""

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import abs2, phase, tiny

# The root is sought this many decades below its upper bound; any lower is the hard case.
_DECADES = 14
_GRID = 16


def nearest_on_quadric(values: Tensor, linear: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """Minimize ‖s‖² subject to Σ values·|s|² + 2 Re(sᴴ linear) + level = 0, globally.

    The minimizer is s = −linear / (κ + values), where 1/κ is the multiplier and κ lies to the
    right of every pole. In the hard case κ sits on the last pole, and the coordinate of that pole
    takes up what is left of the constraint.

    Args:
        values: (B, n), ascending.
        linear: (B, n) complex.
        level: (B, 1), positive.

    Returns:
        s of shape (B, n), and κ of shape (B, 1).
    """
    pole = (-values[:, :1]).clamp(min=0)
    # Distances from the pole keep their digits where κ itself would round onto it.
    shifted, mass = values + pole, abs2(linear)
    distance = _root(shifted, mass, pole, level)
    s = -linear / (shifted + distance)
    excess = level + (values * abs2(s) + 2 * (s.conj() * linear).real).sum(-1, keepdim=True)
    slope = values[:, :1] * s[:, :1] + linear[:, :1]
    reach = slope.abs() + (abs2(slope) - values[:, :1] * excess).clamp(min=0).sqrt()
    hard = (distance < 1e-6 * pole) & (pole > 1e-12 * values[:, -1:])
    s[:, :1] -= torch.where(hard, phase(slope) * excess / reach.clamp(min=tiny(reach)), 0)
    return s, pole + distance


def _root(shifted: Tensor, mass: Tensor, pole: Tensor, level: Tensor) -> Tensor:
    """The distance from the pole at which the secular function, which increases, crosses zero."""
    # A quadric that only touches zero has its root at κ = 0. The margin keeps it off that noise.
    target = level * (1 - 1e-14)
    ratio = mass.sum(-1, keepdim=True) / level
    top = pole + shifted[:, -1:] + 4 * ratio + (2 * pole * ratio).sqrt() + tiny(level) ** 0.25
    low, span = top * 10.0**-_DECADES, 10.0**_DECADES
    places = torch.arange(1, _GRID, dtype=level.dtype, device=level.device)
    for _ in range(3):
        span **= 1 / _GRID
        trials = (low * span**places)[..., None]
        inverse = 1 / (shifted[:, None] + trials)
        drop = (mass[:, None] * inverse * (1 + (pole[..., None] + trials) * inverse)).sum(-1)
        low = low * span ** (drop > target).sum(-1, keepdim=True, dtype=level.dtype)
    distance = low
    for _ in range(4):
        inverse = 1 / (shifted + distance)
        terms, bend = mass * inverse, (pole + distance) * inverse
        value = target - (terms * (1 + bend)).sum(-1, keepdim=True)
        slope = 2 * (terms * bend * inverse).sum(-1, keepdim=True)
        distance = (distance - value / slope.clamp(min=tiny(slope))).clamp(low, low * span)
    return distance
