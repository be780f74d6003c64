"""The units in which a search sees a user's functions, whatever their scale and offset.

The library's own losses are logarithms of an SINR. A user's function is brought to that scale by
how much it changes when the powers change by a factor of e, on a ladder of simple designs.

The gauge is our own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.link import Link, LinkFunction, applied
from risbc_torch.numerics.tensors import choose, tree_map

# A constraint is seen as a logarithm down to this share of its value at zero power.
DEPTH = 1e-4
# The cost of a rung's distance from the start, in choosing where to measure a constraint.
_DETOUR = 0.01
# A logarithm has one slope everywhere, and rounding must not decide where it is measured.
_FLATTER = 0.5

# For each realization, its index and those of a kind of beams and a rung.
Place = tuple[Tensor, Tensor, Tensor]


class Warp(NamedTuple):
    """The increasing map weight · asinh((f − origin) / width): linear, then a logarithm."""

    origin: Tensor
    width: Tensor
    weight: Tensor

    def __call__(self, values: Tensor | float) -> Tensor:
        return self.weight * ((values - self.origin) / self.width).asinh()


class Gauge(NamedTuple):
    """Each tensor is (B, 1, 1), or (B, 1, C) for the constraints."""

    objective: Warp
    constraints: Warp | None
    # The mean SNR at which starts should begin; infinite where they should spend the cap.
    snr: Tensor


def sensitivity(function: LinkFunction, link: Link) -> Tensor:
    """Σ |∂f / ∂ log p| over all powers p of the link, for each of the function's results."""
    with torch.inference_mode(False), torch.enable_grad():
        powers = [part.detach().clone().requires_grad_() for part in (link.received, link.power)]
        results = applied(function, Link(*powers))
        totals = []
        for result in results.reshape(*link.power.shape, -1).unbind(-1):
            slopes = torch.autograd.grad(
                result.sum(), powers, retain_graph=True, materialize_grads=True
            )
            by_received, by_power = (
                (slope * power.detach()).abs().nan_to_num(0, 0)
                for slope, power in zip(slopes, powers, strict=True)
            )
            totals.append(by_received.sum((-2, -1)) + by_power)
    return torch.stack(totals, -1).view_as(results)


def measure_gauge(
    objective: LinkFunction, constraints: LinkFunction | None, ladder: Link, snrs: Tensor
) -> Gauge:
    """The gauge from designs (B, T, P): T kinds of beams, on P rungs of falling power.

    `snrs` (B, P) are the rungs' mean SNRs, which fall by equal factors from that of the cap.
    """
    values = applied(objective, ladder).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    merit, warp = values, None
    if constraints is not None:
        margins = applied(constraints, ladder)
        missed = (~(margins >= 0)).sum(-1)
        fewest = missed.amin((1, 2), keepdim=True)
        # Where no design meets all constraints, more power is the likelier way there.
        merit = values.where(fewest == 0, ladder.power).where(missed == fewest, -torch.inf)
    start = rows, _, rung = _highest(merit)
    if constraints is not None:
        warp = _constraint_warp(constraints, ladder, margins, rung, _highest(values)[2] > 0)
    snr = snrs[rows, rung].where(rung > 0, torch.inf)[:, None]
    gauge = Gauge(_objective_warp(objective, ladder, values, start), warp, snr)
    return tree_map(lambda leaf: leaf[:, None], gauge)


def _objective_warp(objective: LinkFunction, ladder: Link, values: Tensor, start: Place) -> Warp:
    """An objective that is a power is a logarithm when seen from where it is flat.

    For −link.power that is its top, and for 1 / link.power the `start`, which meets constraints.
    """
    above, here = (_warp_at(objective, ladder, values, at) for at in (_highest(values), start))
    return choose(above.width[:, 0] < _FLATTER * here.width[:, 0], above, here)


def _warp_at(objective: LinkFunction, ladder: Link, values: Tensor, place: Place) -> Warp:
    rows, kind, rung = place
    beside = rows, kind, torch.where(rung + 1 < values.shape[2], rung + 1, rung - 1)
    slope = sensitivity(objective, Link(ladder.received[place], ladder.power[place]))
    # At a peak every slope vanishes, but the next rung still differs.
    fall = (values[place] - values[beside]).nan_to_num(0, 0)
    width = _usable(slope.maximum(fall * ladder.power[:, 0, 1] / ladder.power[:, 0, 0]))[:, None]
    return Warp(values[place].nan_to_num(0, 0, 0)[:, None], width, torch.ones_like(width))


def _constraint_warp(
    constraints: LinkFunction, ladder: Link, margins: Tensor, start: Tensor, saving: Tensor
) -> Warp:
    """Each constraint is measured at the design that is nearest to its boundary.

    One such as SINR − γ levels off as the power falls, and a search would lose its slope there.
    Seen from its value at zero power, it is log(SINR / γ). So does signal − γ · (interference + 1),
    though interference can take it below that value. That matters where the objective is `saving`
    (B,) power, and so draws the search there.
    """
    slopes = sensitivity(constraints, ladder)
    detour = (torch.arange(margins.shape[2], device=start.device) - start[:, None]).abs()
    distance = (margins.abs() / slopes).nan_to_num(torch.inf) + _DETOUR * detour[:, None, :, None]
    nearest = distance.flatten(1, 2).argmin(1, keepdim=True)
    margin, slope = (whole.flatten(1, 2).gather(1, nearest)[:, 0] for whole in (margins, slopes))
    silent = applied(constraints, Link(0 * ladder.received[:, 0, 0], 0 * ladder.power[:, 0, 0]))
    one_sided = ((margins - silent[:, None, None]) * silent.sign()[:, None, None] <= 0).all((1, 2))
    levels_off = (one_sided | (saving[:, None] & (silent < 0))) & silent.isfinite() & (silent != 0)
    return Warp(
        silent.where(levels_off, 0),
        _usable(torch.where(levels_off, DEPTH * silent.abs(), slope + margin.abs())),
        _usable((margin - silent).abs() / slope).clamp(0.1, 100).where(levels_off, 1),
    )


def _highest(merit: Tensor) -> Place:
    """The indices of each realization's highest merit (B, T, P)."""
    places, rungs = merit.flatten(1).argmax(1), merit.shape[2]
    return torch.arange(len(merit), device=merit.device), places // rungs, places % rungs


def _usable(scale: Tensor) -> Tensor:
    """1 for a function that is flat or not finite, as it is on a realization without a path."""
    return scale.where(scale.isfinite() & (scale > 0), 1)
