"""One iteration of Algorithms 1 and 2 with scale-free penalties, around its x-step.

The augmented Lagrangian is divided by ρ/2, and element l has the penalty ρ·metric_l. The y-step
makes y and μ functions of their sum b = y + μ/ρ, so a point of the iteration is b for Algorithm 1,
and b, z and μ₂/ρ₂ joined for Algorithm 2. Anderson acceleration acts on that point.

With few antennas a step costs by its number of operators, so constants are prepared in `Penalties`,
and the two users' images lie side by side as (B, 2M).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.methods.admm.updates import Product, project, z_step
from risbc_torch.model.channel_map import ChannelMap
from risbc_torch.numerics.anderson import Memory, accelerate
from risbc_torch.numerics.qcqp_fast import Response
from risbc_torch.numerics.qcqp_step import Whitened
from risbc_torch.numerics.tensors import norm2


class Settings(NamedTuple):
    """The options of `Admm`, with defaults filled in."""

    max_iterations: int
    tolerance: float
    penalty: float
    memory: int
    rounds: int
    exact: bool


class Model(NamedTuple):
    """The constants of each run.

    Attributes:
        links: the normalized map.
        snr: (B, 2) float64.
        weights: (B, 2) float64, the slopes of Algorithm 1's objective; None for Algorithm 2.
        metric: (B, N + 1), each element's share of the penalty, 1 on average.
        inverse_metric: 1 / metric as complex numbers.
    """

    links: ChannelMap
    snr: Tensor
    weights: Tensor | None
    metric: Tensor
    inverse_metric: Tensor

    def maps(self) -> Tensor:
        """Both E_k for the variable √metric · x, (B, 2, M, N + 1) in double precision."""
        columns = self.links.columns(self.metric.rsqrt())
        return columns.permute(0, 2, 3, 1).to(torch.complex128).contiguous()

    def slopes(self, gains: Tensor) -> Tensor:
        """The objective's slope in each of the gains ‖h_k‖², (B, 2) float64."""
        if self.weights is not None:
            return self.weights
        product = Product.of(self.snr)
        return product.slopes(gains) / product.root(*gains.split(1, 1))


class Penalties(NamedTuple):
    """What changes only at a check.

    Attributes:
        weights: (B, 2), those of `XStep`. In Algorithm 2 the second is −ρ₂/ρ.
        unit: (B, 1) float64, 2/ρ in the units of `Model.slopes`.
        slopes: (B, 2) float64, the slopes that the penalties were set for.
        growth: (B,), the factor by which ρ has been raised.
        product: Algorithm 2's objective times the square of `unit`.
        response: of Algorithm 2's fast x-step.
        whitened: for Algorithm 1's exact x-step.
    """

    weights: Tensor
    unit: Tensor
    slopes: Tensor
    growth: Tensor
    product: Product | None = None
    response: Response | None = None
    whitened: Whitened | None = None


Data = tuple[Model, Penalties]


class State(NamedTuple):
    """The next point, and what the last iteration found.

    Attributes:
        point: see the module.
        y: (B, N + 1), the last iterate that obeys the modulus limits.
        gains: (B, 2), ‖h_k‖² at the last x.
        residual: (B,), the root mean square of x − y, with z's gap in Algorithm 2.
        merit: (B,), the augmented Lagrangian.
        least: (B, 2), the least residual and merit at the checks since ρ last changed.
        idle: (B,), how many checks in a row have lowered neither.
        checkpoint: y at the last check, to return to if the run diverges.
        memory: for acceleration.
    """

    point: Tensor
    y: Tensor
    gains: Tensor
    residual: Tensor
    merit: Tensor
    least: Tensor
    idle: Tensor
    checkpoint: Tensor
    memory: Memory


class Splitting(NamedTuple):
    """What Algorithm 2 adds to an x-step.

    Attributes:
        z, dual: z and μ₂/ρ₂, (B, M).
        gain, slope: ‖z‖², and the x-step's weight on ‖h₁‖², (B, 1).
        centred: the images of the centre.
    """

    z: Tensor
    dual: Tensor
    gain: Tensor
    slope: Tensor
    centred: Tensor


class Subproblem(NamedTuple):
    """The x-step at a point: y, μ/ρ, the centre y − μ/ρ, and the images of y."""

    y: Tensor
    dual: Tensor
    centre: Tensor
    start: Tensor
    splitting: Splitting | None


class Minimizer(NamedTuple):
    """An x-step's solution: x less the centre, the images of x, and ν (B, 1).

    A step that linearizes the whole Lagrangian at the point `about` gives the images of that point
    instead, which saves a product.
    """

    move: Tensor
    images: Tensor
    multiplier: Tensor
    about: Tensor | None = None


def parts(model: Model, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """b, z and μ₂/ρ₂; the last two are empty for Algorithm 1."""
    elements = model.metric.shape[1]
    rest = (point.shape[1] - elements) // 2
    b, z, dual = point.split_with_sizes([elements, rest, rest], 1)
    return b, z, dual


def subproblem(data: Data, point: Tensor) -> Subproblem:
    """Take the y-step, and set up the x-step."""
    model, product = data[0], data[1].product
    b, z, second_dual = parts(model, point)
    y = project(b)
    dual = b - y
    centre = y - dual
    if product is None:
        return Subproblem(y, dual, centre, model.links.effective(y).flatten(1), None)
    start, centred = model.links.effective(torch.stack([y, centre], 1)).flatten(2).unbind(1)
    first, second = norm2(torch.stack([start[:, : z.shape[1]], z], 1)).split(1, 1)
    slope = product.first_slope(second) / product.root(first, second)
    return Subproblem(y, dual, centre, start, Splitting(z, second_dual, second, slope, centred))


def conclude(data: Data, state: State, step: Subproblem, found: Minimizer) -> State:
    """The rest of an iteration, given the x-step's solution."""
    model, penalties = data
    gap, image = found.move - step.dual, step.y + found.move
    h = found.images.view(len(gap), 2, -1)
    h1, h2 = h.unbind(1)
    # With its term in ν, the Lagrangian is exact to second order in the error of the x-step.
    left, right = [found.move + step.dual, found.multiplier * h1], [gap * model.metric, h2 + h2]
    if found.about is not None:
        # The terms in h change from there to x by their gradient, which is −metric · move.
        left.append(found.about - step.centre - found.move)
        right.append(found.move * (2 * model.metric))
    merit = torch.view_as_real(torch.cat(left, 1)) * torch.view_as_real(torch.cat(right, 1))
    merit = merit.sum((1, 2))
    if step.splitting is None or penalties.product is None:
        gains, change = norm2(h), gap
        merit = merit - (penalties.weights * gains).sum(-1)
    else:
        z, dual, z_gain, *_ = step.splitting
        coupling, target = -penalties.weights[:, 1:], h2 + dual
        norms = norm2(torch.stack([h1, h2, target - z, dual], 1))
        gains, (gain, _, apart, dual_gain) = norms[:, :2], norms.split(1, 1)
        root = penalties.product.root(gain, z_gain)
        merit = merit + (coupling * (apart - dual_gain)).sub_(root, alpha=2)[:, 0]
        new_z = z_step(z, target, penalties.product.second_slope(gain) / root, 2 * coupling)
        moves = torch.cat([new_z - z, h2 - new_z], 1) * coupling.sqrt()
        image, change = torch.cat([image, new_z, target - new_z], 1), torch.cat([gap, moves], 1)
    residual = torch.linalg.vector_norm(torch.view_as_real(change), dim=(1, 2))
    residual = residual * gap.shape[1] ** -0.5
    point, memory = accelerate(state.memory, image, change, merit)
    return State(
        point, step.y, gains, residual, merit, state.least, state.idle, state.checkpoint, memory
    )
