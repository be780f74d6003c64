"""One iteration of Algorithms 1 and 2 with scale-free penalties.

The augmented Lagrangian is divided by ρ/2, and element l has the penalty ρ·metric_l. The y-step
makes y and μ functions of their sum b = y + μ/ρ, so a point of the iteration is b for Algorithm 1,
and b, z and μ₂/ρ₂ joined for Algorithm 2. Anderson acceleration acts on that point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.methods.admm.updates import product_slopes, project, z_step
from risbc_torch.model.channel_map import ChannelMap
from risbc_torch.numerics.anderson import Memory, accelerate
from risbc_torch.numerics.qcqp_fast import Response, Round, refine
from risbc_torch.numerics.tensors import norm2


class Model(NamedTuple):
    """The constants of each run.

    Attributes:
        links: the normalized map.
        snr: (B, 2) float64.
        weights: (B, 2) float64, the slopes of Algorithm 1's objective; None for Algorithm 2.
        metric: (B, N + 1), each element's share of the penalty, 1 on average.
    """

    links: ChannelMap
    snr: Tensor
    weights: Tensor | None
    metric: Tensor

    def slopes(self, gains: Tensor) -> Tensor:
        """The objective's slope in each of the gains ‖h_k‖², (B, 2) float64."""
        return self.rate_objective(gains)[1] if self.weights is None else self.weights

    def rate_objective(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        """Twice the square root of Algorithm 2's objective, (B, 1), and its slopes.

        The root has the same maximizers. The quartic itself outgrows any quadratic penalty, so
        its augmented Lagrangian has no lower bound, and long steps diverge.
        """
        slopes = product_slopes(self.snr, gains)
        product = (slopes[:, :1] * gains[:, :1]).addcmul_(self.snr[:, 1:], gains[:, 1:], value=2)
        root = product.clamp_(min=1e-200).sqrt_()
        return 2 * root, slopes / root


class Penalties(NamedTuple):
    """What changes only at a check.

    Attributes:
        response: of the x-step. Its second weight in Algorithm 2 is −ρ₂/ρ.
        unit: (B, 1) float64, 2/ρ in the units of `Model.slopes`.
        slopes: (B, 2) float64, the slopes that the penalties were set for.
        growth: (B,), the factor by which ρ has been raised.
    """

    response: Response
    unit: Tensor
    slopes: Tensor
    growth: Tensor


Data = tuple[Model, Penalties]


class State(NamedTuple):
    """The next point, and what the last iteration found.

    Attributes:
        point: see the module.
        y: (B, N + 1), the last iterate that obeys the modulus limits.
        gains: (B, 2), ‖h_k‖² at the last x.
        residual: (B,), the root mean square of x − y, with z's gap in Algorithm 2.
        merit: (B,), the augmented Lagrangian.
        checked: (B, 2), the residual and merit at the last check.
        anchor: y at the last check, to return to if the run diverges.
        memory: for acceleration.
    """

    point: Tensor
    y: Tensor
    gains: Tensor
    residual: Tensor
    merit: Tensor
    checked: Tensor
    anchor: Tensor
    memory: Memory


class Subproblem(NamedTuple):
    """The x-step at a point, in the terms of `XStep`, with the images of y and of the centre."""

    y: Tensor
    centre: Tensor
    start: Tensor
    centred: Tensor
    weights: Tensor
    pull: Tensor | None


def parts(model: Model, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """b, z and μ₂/ρ₂; the last two are empty for Algorithm 1."""
    elements = model.metric.shape[1]
    rest = (point.shape[1] - elements) // 2
    b, z, dual = point.split([elements, rest, rest], 1)
    return b, z, dual


def subproblem(data: Data, point: Tensor) -> Subproblem:
    """Set up the x-step."""
    model, penalties = data
    b, z, dual = parts(model, point)
    y = project(b)
    centre = 2 * y - b
    start, centred = model.links.effective(torch.stack([y, centre], 1)).unbind(1)
    weights, pull = penalties.response.weights, None
    if model.weights is None:
        slope = model.slopes(norm2(torch.stack([start[:, 0], z], 1)))[:, :1] * penalties.unit
        weights = torch.cat([slope[..., None].to(weights.dtype), weights[:, 1:]], 1)
        pull = torch.stack([torch.zeros_like(z), weights[:, 1] * (dual - z)], 1)
    return Subproblem(y, centre, start, centred, weights, pull)


def fast_round(response: Response, step: Subproblem, images: Tensor) -> Round:
    """One round of the fast x-step, linearized at `images`."""
    if step.pull is None:
        return refine(response, step.centred, images)
    extra = step.pull + (step.weights - response.weights) * images
    return refine(response, step.centred, images, extra)


def advance(data: Data, state: State, rounds: int) -> State:
    """One iteration, with the x-step in its fast form, started from y."""
    model, penalties = data
    step = subproblem(data, state.point)
    found = fast_round(penalties.response, step, step.start)
    for _ in range(rounds - 1):
        found = fast_round(penalties.response, step, found.images)
    x = step.centre + torch.add(*model.links.adjoint(found.force).unbind(1)) / model.metric
    return conclude(data, state, step, x, found.images, found.multiplier[:, 0])


def conclude(
    data: Data, state: State, step: Subproblem, x: Tensor, h: Tensor, multiplier: Tensor
) -> State:
    """The rest of an iteration, given the x-step's solution, its images and its ν."""
    model, penalties = data
    b, z, dual = parts(model, state.point)
    gap, gains = x - step.y, norm2(h)
    image, weighted = b + gap, gap * model.metric
    # With its term in ν, the Lagrangian is exact to second order in the error of the x-step.
    overlap = multiplier.conj() * torch.linalg.vecdot(*h.unbind(1))
    merit = torch.linalg.vecdot(weighted, torch.add(gap, b - step.y, alpha=2)).real
    merit = merit + 2 * overlap.real
    if model.weights is not None:
        merit = merit - (step.weights[..., 0] * gains).sum(-1)
        change = gap
    else:
        coupling, h2 = -step.weights[:, 1], h[:, 1]
        value, slopes = model.rate_objective(torch.stack([gains[:, 0], norm2(z)], 1))
        value, slope = ((part * penalties.unit).to(gains.dtype) for part in (value, slopes[:, 1:]))
        target = h2 + dual
        merit = merit + (coupling * (norm2(target - z) - norm2(dual))[:, None] - value)[:, 0]
        new_z = z_step(z, target, slope, 2 * coupling)
        moves = torch.cat([new_z - z, h2 - new_z], 1) * coupling.sqrt()
        image, change = torch.cat([image, new_z, target - new_z], 1), torch.cat([gap, moves], 1)
    residual = (norm2(change) / gap.shape[1]).sqrt()
    point, memory = accelerate(state.memory, image, change, merit)
    return State(point, step.y, gains, residual, merit, state.checked, state.anchor, memory)
