"""One iteration of Algorithms 1 and 2 with scale-free penalties, around its x-step.

The augmented Lagrangian is divided by ρ/2, and element l has the penalty ρ·metric_l. The y-step
makes y and μ functions of their sum b = y + μ/ρ, so a point of the iteration is b for Algorithm 1,
and b, z and μ₂/ρ₂ joined for Algorithm 2. Anderson acceleration acts on that point.

On a GPU, or with few antennas, a step costs by its number of operators. So constants are prepared
in `Penalties`, and the two users' images lie side by side as (B, 2M).

Source: Sun, Liu, Peng and Jorswieck, "Resource allocation for reconfigurable intelligent surface
aided broadcast channels". The scaled form is that of Boyd, Parikh, Chu, Peleato and Eckstein,
"Distributed optimization and statistical learning via the alternating direction method of
multipliers".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.methods.admm.updates import Product, project, z_step
from risbc_torch.model.channel_map import Cascaded, ChannelMap
from risbc_torch.numerics.anderson import Memory, accelerate
from risbc_torch.numerics.qcqp_fast import Response, as_reals
from risbc_torch.numerics.qcqp_stored import Decomposition, Guess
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
        links: the normalized map. Algorithm 2 holds it whole, which takes fewer operators.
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

    def pull(self, rows: Tensor) -> Tensor:
        """Σ E_kᴴ v_k over the metric, (B, S, N + 1), for rows (B, S, 2, M)."""
        if isinstance(self.links, Cascaded):
            return self.links.total_adjoint(rows) * self.inverse_metric[:, None]
        return torch.add(*self.links.adjoint(rows).unbind(2)) * self.inverse_metric[:, None]

    def slopes(self, gains: Tensor) -> Tensor:
        """The objective's slope in each of the gains ‖h_k‖², (B, 2) float64."""
        if self.weights is not None:
            return self.weights
        product = Product.of(self.snr)
        return product.slopes(gains) / product.root(*gains.split(1, 1))[0]


class Coupling(NamedTuple):
    """The constants of Algorithm 2's z-step.

    Attributes:
        product: the objective times the square of `Penalties.unit`.
        penalty: (B, 1), 2ρ₂/ρ.
        scales: (B, N + 1 + 2M), of the parts of a point's change: 1 for b, and else √(ρ₂/ρ).
    """

    product: Product
    penalty: Tensor
    scales: Tensor


class Penalties(NamedTuple):
    """What changes only at a check.

    Attributes:
        weights: (B, 2), those of `XStep`. In Algorithm 2 the second is −ρ₂/ρ.
        unit: (B, 1) float64, 2/ρ in the units of `Model.slopes`.
        slopes: (B, 2) float64, the slopes that the penalties were set for.
        growth: (B,), the factor by which ρ has been raised.
        merit_weights: (B, n, 1), of the real products that `conclude` adds up to the merit.
        coupling: for Algorithm 2.
        mixing: (B, 3, 4), for Algorithm 1's fast x-step. It turns the four E_jᴴh_k into the
            gradient of the objective and the normals of the constraint.
        response: for Algorithm 2's fast x-step.
        stored: for Algorithm 1's exact x-step.
    """

    weights: Tensor
    unit: Tensor
    slopes: Tensor
    growth: Tensor
    merit_weights: Tensor
    coupling: Coupling | None = None
    mixing: Tensor | None = None
    response: Response | None = None
    stored: Decomposition | None = None


Data = tuple[Model, Penalties]


class State(NamedTuple):
    """The next point, and what the last iteration found.

    Attributes:
        point: see the module.
        y: (B, N + 1), the last iterate that obeys the modulus limits.
        gains: (B, 2), ‖h_k‖² at the last x in Algorithm 2, and at the start in Algorithm 1.
        residual: (B,), the root mean square of x − y, with z's gap in Algorithm 2. It is brought
            up to date by `measured`.
        merit: (B,), the augmented Lagrangian.
        least: (B, 2), the least residual and merit at the checks since ρ last changed.
        idle: (B,), how many checks in a row have lowered neither.
        checkpoint: y at the last check, to return to if the run diverges.
        memory: for acceleration.
        guess: for Algorithm 1's next exact x-step.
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
    guess: Guess | None


class Splitting(NamedTuple):
    """What Algorithm 2 adds to an x-step.

    Attributes:
        z, dual: z and μ₂/ρ₂, (B, M).
        gain, slope: ‖z‖², and the x-step's weight on ‖h₁‖², (B, 1).
        start, centred: the images of y and of the centre.
    """

    z: Tensor
    dual: Tensor
    gain: Tensor
    slope: Tensor
    start: Tensor
    centred: Tensor


class Subproblem(NamedTuple):
    """The x-step at a point: y, μ/ρ and the centre y − μ/ρ."""

    y: Tensor
    dual: Tensor
    centre: Tensor
    splitting: Splitting | None


class Minimizer(NamedTuple):
    """An x-step's solution.

    Attributes:
        move, multiplier: x less the centre, and ν (B, 1).
        images: those of x, in Algorithm 2.
        about: in Algorithm 1, the point at which the Lagrangian's terms in h have the gradient
            −metric · move. That is x, or where a fast step linearized them.
        guess: for the next step.
    """

    move: Tensor
    multiplier: Tensor
    images: Tensor | None = None
    about: Tensor | None = None
    guess: Guess | None = None


def parts(model: Model, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """b, z and μ₂/ρ₂; the last two are empty for Algorithm 1."""
    elements = model.metric.shape[1]
    rest = (point.shape[1] - elements) // 2
    b, z, dual = point.split_with_sizes([elements, rest, rest], 1)
    return b, z, dual


def subproblem(data: Data, point: Tensor) -> Subproblem:
    """Take the y-step, and set up the x-step."""
    model, coupling = data[0], data[1].coupling
    b, z, second_dual = parts(model, point)
    y = project(b)
    dual = b - y
    centre = y - dual
    if coupling is None:
        return Subproblem(y, dual, centre, None)
    start, centred = model.links.effective(torch.stack([y, centre], 1)).flatten(2).unbind(1)
    first, second = norm2(torch.stack([start[:, : z.shape[1]], z], 1)).split(1, 1)
    slope = coupling.product.root(first, second)[1]
    return Subproblem(y, dual, centre, Splitting(z, second_dual, second, slope, start, centred))


def conclude(data: Data, state: State, step: Subproblem, found: Minimizer) -> State:
    """The rest of an iteration, given the x-step's solution.

    With its term in ν, the merit is exact to second order in the error of the x-step.
    """
    gap, image = found.move - step.dual, step.y + found.move
    if step.splitting is None:
        gains, merit = state.gains, _first_merit(data[1], step.y, gap, found)
        pair = torch.stack([image, gap], 1)
    else:
        gains, merit, z, dual, moves = _second_half(data[1], step, found)
        assert data[1].coupling is not None
        pair = torch.cat([image, z, dual, gap, *moves], 1).unflatten(1, (2, -1))
        pair[:, 1].mul_(data[1].coupling.scales)
    point, memory = accelerate(state.memory, pair, merit)
    return state._replace(
        point=point, y=step.y, gains=gains, merit=merit, memory=memory, guess=found.guess
    )


def measured(state: State) -> State:
    """The state with the residual of its last iteration, which only a check needs."""
    return state._replace(residual=state.memory.residual_norm() * state.y.shape[1] ** -0.5)


def _first_merit(penalties: Penalties, y: Tensor, gap: Tensor, found: Minimizer) -> Tensor:
    """Algorithm 1's terms in h are a quadratic form, so their gradient gives their value too.

    That leaves −Σ metric · (|x − y|² + Re conj(2y − about) · move), and no product with a map.
    """
    assert found.about is not None
    mirrored = y if found.about is y else 2 * y - found.about
    products = as_reals(gap).square().addcmul_(as_reals(mirrored), as_reals(found.move))
    return torch.bmm(products[:, None], penalties.merit_weights).flatten()


def _second_half(
    penalties: Penalties, step: Subproblem, found: Minimizer
) -> tuple[Tensor, Tensor, Tensor, Tensor, tuple[Tensor, Tensor]]:
    """Algorithm 2's gains and merit at x, the new z and μ₂/ρ₂, and their changes."""
    assert step.splitting is not None
    assert penalties.coupling is not None
    assert found.images is not None
    (z, dual, z_gain, *_), h = step.splitting, found.images.unflatten(1, (2, -1))
    (h1, h2), gains = h.unbind(1), norm2(h)
    target = h2 + dual
    root, slope = penalties.coupling.product.swapped().root(z_gain, gains[:, :1])
    squared = [found.move, step.dual, target - z, dual]
    left, right = (as_reals(torch.cat([*squared, last], 1)) for last in (found.multiplier * h1, h2))
    merit = torch.baddbmm(root[:, None], (left * right)[:, None], penalties.merit_weights, beta=-2)
    new_z = z_step(z, target, slope, penalties.coupling.penalty)
    return gains, merit.flatten(), new_z, target - new_z, (new_z - z, h2 - new_z)
