"""One iteration of Algorithms 1 and 2, around its x-step: `admm.iteration`.

A point holds b. In Algorithm 2, z follows from the next block on, and then μ₂/ρ₂ from the next
multiple of four.
"""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    Reals,
    SmallMatrix,
    SmallReals,
    Stack,
    Vector,
    blocks,
    four,
)
from risbc_torch.kernels.language.lanes import abs2, multiply_add, real_product, total
from risbc_torch.kernels.language.records import Record
from risbc_torch.kernels.methods.admm.updates import Product, project, root, z_step
from risbc_torch.kernels.model.channel_map import Links, channels
from risbc_torch.kernels.numerics.anderson import Memory
from risbc_torch.kernels.numerics.qcqp_fast import Quarters, Response, Round


class Model(Record):
    """The constants of a realization, and the working arrays that its runs share."""

    links: Links
    linear: bool  # whether this is Algorithm 1
    penalty: float  # the first ρ over λmax
    rounds: int
    snr: SmallReals
    weights: SmallReals  # the slopes of Algorithm 1's objective
    product: Product  # Algorithm 2's objective
    metric: Reals
    inverse_metric: Reals
    strongest: list[int]  # each user's strongest element over the metric
    gram: Quarters  # EEᴴ over the metric, for Algorithm 2
    z_at: int  # the places of z and of μ₂/ρ₂ in a point
    dual_at: int
    centre: Vector
    x: Vector  # where a round linearizes
    move: Vector  # x less the centre
    h: SmallMatrix
    terms: Stack  # E_jᴴh_k
    splitting: SmallMatrix  # z and μ₂/ρ₂
    round: Round
    image: Vector  # of the point
    change: Vector


class Penalties(Record):
    """What changes only at a check."""

    response: Response  # with the x-step's two weights, which are all that Algorithm 1 uses
    unit: float
    first_slope: float
    second_slope: float
    growth: float
    product: Product


class State(Record):
    """The next point, and what the last iteration found, as in the torch form."""

    point: Vector
    y: Vector
    first_gain: float
    second_gain: float
    residual: float
    merit: float
    least_residual: float
    least_merit: float
    idle: int
    checkpoint: Vector
    memory: Memory


@compiled
def find_images(links: Links, x: Vector, h: SmallMatrix) -> None:
    """`channels`, as one copy of its code for all the places where a call costs little."""
    channels(links, x, h)


@inlined
def subproblem(model: Model, state: State) -> None:
    """Take the y-step, and find the centre y − μ/ρ."""
    y = state.y
    for b in blocks(y):
        y[b] = projected = project(state.point[b], b, len(y) - 1)
        model.centre[b] = 2 * projected - state.point[b]


@inlined
def conclude_first(model: Model, state: State) -> float:
    """Algorithm 1's image, change and merit. Returns ‖change‖²."""
    merit = squares = 0.0
    for b in blocks(state.y):
        y, move = state.y[b], model.move[b]
        model.image[b] = y + move
        model.change[b] = gap = model.centre[b] - y + move
        squares += abs2(gap)
        merit += model.metric[b] * (abs2(gap) + real_product(2 * y - model.x[b], move))
    state.merit = -total(merit)
    return total(squares)


@inlined
def conclude_second(
    model: Model, penalties: Penalties, state: State, z_gain: float, multiplier: complex
) -> float:
    """Algorithm 2's z-step, image, change and merit. Returns ‖change‖²."""
    h, splitting, ratio = model.round.images, model.splitting, -penalties.response.second
    merit = squares = 0.0
    for b in blocks(state.y):
        y, move = state.y[b], model.move[b]
        dual = y - model.centre[b]
        model.image[b], model.change[b] = y + move, move - dual
        squares += abs2(move - dual)
        merit += model.metric[b] * real_product(move + dual, move - dual)
    first = second = terms = 0.0
    for b in blocks(h[0]):
        h1, h2, apart = h[0, b], h[1, b], h[1, b] - splitting[0, b]
        first += abs2(h1)
        second += abs2(h2)
        terms += ratio * real_product(apart + 2 * splitting[1, b], apart)
        terms += 2 * real_product(multiplier * h1, h2)
    state.first_gain, state.second_gain = total(first), total(second)
    value, _, slope = root(penalties.product, state.first_gain, z_gain)
    state.merit = total(merit) + total(terms) - 2 * value
    kept, pulled = z_step(slope, 2 * ratio)
    moves, scale = 0.0, math.sqrt(ratio)
    for tile in range((len(h[0]) + 3) >> 2):
        b, at_z, at_dual = (
            four(4 * tile),
            four(model.z_at + 4 * tile),
            four(model.dual_at + 4 * tile),
        )
        z, target = splitting[0, b], h[1, b] + splitting[1, b]
        new = multiply_add(pulled, target, kept * z)
        model.image[at_z], model.image[at_dual] = new, target - new
        model.change[at_z], model.change[at_dual] = scale * (new - z), scale * (h[1, b] - new)
        moves += abs2(new - z) + abs2(h[1, b] - new)
    return total(squares) + ratio * total(moves)
