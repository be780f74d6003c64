"""An iteration with the fast x-step, up to its acceleration: `admm.x_step`."""

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import blocks, four
from risbc_torch.kernels.language.lanes import (
    Lanes,
    abs2,
    from_parts,
    imag,
    multiply_add,
    real,
    real_product,
    total,
)
from risbc_torch.kernels.methods.admm.iteration import (
    Model,
    Penalties,
    State,
    conclude_first,
    conclude_second,
    find_images,
    subproblem,
)
from risbc_torch.kernels.methods.admm.updates import root
from risbc_torch.kernels.model.channel_map import channels, cross_terms, total_adjoint
from risbc_torch.kernels.numerics.linalg import norm2
from risbc_torch.kernels.numerics.qcqp_fast import linearized_multiplier, refine


@inlined
def normals(u: Lanes, w: Lanes) -> tuple[Lanes, Lanes]:
    """The gradients of Re h₁ᴴh₂ and Im h₁ᴴh₂, from u = E₁ᴴh₂ and w = E₂ᴴh₁."""
    return u + w, from_parts(imag(u - w), real(w - u))


@compiled
def first_step(model: Model, penalties: Penalties, state: State) -> float:
    """Algorithm 1, whose rounds linearize the objective too. Returns ‖change‖²."""
    x, move, terms, weights = model.x, model.move, model.terms, penalties.response
    subproblem(model, state)
    for done in range(model.rounds):
        for b in blocks(x):
            x[b] = model.centre[b] + move[b] if done else state.y[b]
        find_images(model.links, x, model.h)
        cross_terms(model.links, model.h, terms)
        first = mixed = second = misses = 0.0
        for b in blocks(x):
            inverse = model.inverse_metric[b]
            along, across = normals(terms[0, 1, b], terms[1, 0, b])
            move[b] = inverse * (weights.first * terms[0, 0, b] + weights.second * terms[1, 1, b])
            # Measured from half of x, the linearized constraint has no constant term.
            free = move[b] + multiply_add(-0.5, x[b], model.centre[b])
            first += inverse * abs2(along)
            mixed += inverse * real_product(along, across)
            second += inverse * abs2(across)
            misses += from_parts(real_product(along, free), real_product(across, free))
        multiplier = linearized_multiplier(total(first), total(mixed), total(second), total(misses))
        for b in blocks(x):
            reaction = multiplier.conjugate() * terms[0, 1, b] + multiplier * terms[1, 0, b]
            move[b] -= model.inverse_metric[b] * reaction
    return conclude_first(model, state)


@compiled
def second_step(model: Model, penalties: Penalties, state: State) -> float:
    """Algorithm 2, whose rounds use the stored response. Returns ‖change‖²."""
    work, response, splitting = model.round, penalties.response, model.splitting
    subproblem(model, state)
    channels(model.links, state.y, work.images)
    channels(model.links, model.centre, work.centred)
    for tile in range((len(splitting[0]) + 3) >> 2):
        b = four(4 * tile)
        splitting[0, b] = state.point[four(model.z_at + 4 * tile)]
        splitting[1, b] = state.point[four(model.dual_at + 4 * tile)]
        work.extra[1, b] = response.second * (splitting[1, b] - splitting[0, b])
    z_gain, multiplier = norm2(splitting[0]), 0j
    slope = root(penalties.product, norm2(work.images[0]), z_gain)[1]
    for _ in range(model.rounds):
        for b in blocks(splitting[0]):
            work.extra[0, b] = (slope - response.first) * work.images[0, b]
        multiplier = refine(response, work)
    total_adjoint(model.links, work.force, model.move)
    for b in blocks(model.move):
        model.move[b] *= model.inverse_metric[b]
    return conclude_second(model, penalties, state, z_gain, multiplier)
