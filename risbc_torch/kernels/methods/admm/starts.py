"""Where the runs begin, once in the basin of each user: `admm.starts`."""

import math

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.arrays import SmallVector, Vector, blocks, positions
from risbc_torch.kernels.language.lanes import abs2, conj, sqrt, total, where
from risbc_torch.kernels.methods.admm.iteration import Model, find_images
from risbc_torch.kernels.model.channel_map import Links, adjoint, channel, cross_terms
from risbc_torch.kernels.numerics.linalg import add_scaled, copy, norm2, normalize
from risbc_torch.kernels.numerics.precision import SINGLE_TINY
from risbc_torch.kernels.numerics.tensors import phase
from risbc_torch.kernels.search.batch import Realization
from risbc_torch.kernels.search.starts import Starts, prepare_starts
from risbc_torch.methods.admm.starts import (
    ALIGNED_STEPS,
    BALANCED_REWEIGHTINGS,
    LEAST_PULL,
    RATE_SEPARATIONS,
    REWEIGHTINGS,
    SINR_SEPARATIONS,
)
from risbc_torch.search.starts import ALIGNING_STEPS


@compiled
def align(links: Links, user: int, x: Vector, beam: SmallVector, scratch: Vector) -> float:
    """One step up the user's own gain: MRT, then matched phases. Returns ‖change‖²."""
    channel(links, user, x, beam)
    normalize(beam)
    adjoint(links, user, beam, scratch)
    squares = 0.0
    for b in blocks(x):
        new = where(positions(b) < len(x), phase(scratch[b]), 0.0)
        squares += abs2(new - x[b])
        x[b] = new
    return total(squares)


@compiled
def find_aligned(one: Realization, starts: Starts, scratch: Vector) -> None:
    """The aligned starts that all methods share, taken further before their jitter."""
    prepare_starts(one, starts)
    for user in range(2):
        x = starts.aligned[user]
        for b in blocks(x):
            x[b] *= conj(starts.jitter[b])
        for _ in range(ALIGNED_STEPS - ALIGNING_STEPS):
            align(one.links, user, x, starts.beam, scratch)
        for b in blocks(x):
            x[b] *= starts.jitter[b]


@compiled
def first_point(model: Model, user: int, aligned: Vector, x: Vector) -> None:
    """The start that favours a user, from its aligned surface."""
    copy(aligned, x)
    for done in range(len(SINR_SEPARATIONS) if model.linear else len(RATE_SEPARATIONS)):
        _separate(
            model, user, x, SINR_SEPARATIONS[done] if model.linear else RATE_SEPARATIONS[done]
        )


@compiled
def _separate(model: Model, user: int, x: Vector, balance: bool) -> None:
    """Turn x until the other user is nearly orthogonal to this one's beam."""
    h, terms, rival = model.h, model.terms, 1 - user
    find_images(model.links, x, h)
    cross_terms(model.links, h, terms)
    gradient, normal = terms[user, user], terms[rival, user]
    if balance:
        ratio = norm2(h[user]) / max(norm2(h[rival]), SINGLE_TINY**0.5)
        add_scaled(terms[rival, rival], math.sqrt(ratio), gradient)
    floor, multiplier = LEAST_PULL * norm2(gradient) / len(x) + SINGLE_TINY, 0j
    for _ in range(BALANCED_REWEIGHTINGS if balance else REWEIGHTINGS):
        products = sizes = 0.0
        for b in blocks(x):
            weight = 1 / sqrt(abs2(gradient[b] - multiplier * normal[b]) + floor)
            products += conj(normal[b]) * gradient[b] * weight
            sizes += abs2(normal[b]) * weight
        multiplier = total(products) * (1 / max(total(sizes), SINGLE_TINY))
    for b in blocks(x):
        x[b] = where(positions(b) < len(x), phase(gradient[b] - multiplier * normal[b]), 0.0)
