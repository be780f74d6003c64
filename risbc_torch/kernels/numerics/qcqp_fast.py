"""The rounds of the fast x-step: `numerics.qcqp_fast`. Images are (2, M), a row for each user."""

import math
from typing import Annotated, Any

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import ArrayType, SmallMatrix, blocks
from risbc_torch.kernels.language.lanes import LanesType, conj, multiply_add, real_product, total
from risbc_torch.kernels.language.records import Arena, Record, is_set
from risbc_torch.kernels.numerics.linalg import add_scaled, copy
from risbc_torch.kernels.numerics.precision import SINGLE_EPSILON, SINGLE_TINY
from risbc_torch.numerics.qcqp_fast import MULTIPLIER_RIDGE

# A Hermitian matrix of order 2M as (4, M, M): [2j + k, m] is column m of its block j, k.
Quarters = Annotated[Any, ArrayType(LanesType(64, 4, 2), 3, small=True)]


class Response(Record):
    """K, and the two weights that it was factored with."""

    matrix: Quarters
    first: float
    second: float


class Round(Record):
    """The arguments and results of `refine`, and its working arrays."""

    centred: SmallMatrix
    images: SmallMatrix  # where to linearize, and then the new ones
    extra: SmallMatrix
    force: SmallMatrix
    free: SmallMatrix
    along_u: SmallMatrix  # K (h₂, 0)
    along_w: SmallMatrix  # K (0, h₁)


def new_round(arena: Arena, antennas: int) -> Round:
    """Room for the rounds."""
    return Round(arena, **dict.fromkeys(Round.__annotations__, (2, antennas)))


@inlined
def linearized_multiplier(first: float, mixed: float, second: float, misses: complex) -> complex:
    """ν from the two normals' products with each other through A₁⁻¹, and with the free move."""
    ridge, floor = 1 + MULTIPLIER_RIDGE * SINGLE_EPSILON, SINGLE_TINY**0.5
    first, second = ridge * first + floor, ridge * second + floor
    inverse = 1 / (first * second - mixed * mixed)
    real, imag = misses.real * inverse, misses.imag * inverse
    return complex(second * real - mixed * imag, first * imag - mixed * real)


@compiled
def copy_quarters(source: Quarters, target: Quarters) -> None:
    """target = source."""
    for quarter in range(4):
        for column in range(len(source[0])):
            copy(source[quarter, column], target[quarter, column])


@compiled
def factor(gram: Quarters, response: Response, pivots: SmallMatrix, stop: int) -> None:
    """K from EEᴴ, by one Woodbury update for each row of E. NaN unless A₁ is positive definite."""
    matrix, antennas = response.matrix, len(gram[0])
    copy_quarters(gram, matrix)
    for done in range(2):
        user, weight = 1 - done, response.first if done else response.second
        for antenna in range(antennas):
            if is_set(stop):
                return
            for half in range(2):
                copy(matrix[2 * half + user, antenna], pivots[half])
            divisor = 1 - weight * pivots[user, antenna].real
            share = weight / divisor if divisor > 0 else math.nan
            for quarter in range(4):
                for column in range(antennas):
                    entry = share * pivots[quarter & 1, column].conjugate()
                    add_scaled(pivots[quarter >> 1], entry, matrix[quarter, column])


@inlined
def refine(response: Response, work: Round) -> complex:
    """One round, which finds the new images and the force. Returns ν."""
    matrix, h, extra, push = response.matrix, work.images, work.extra, work.force
    for b in blocks(h[0]):
        push[0, b] = multiply_add(response.first, work.centred[0, b], extra[0, b])
        push[1, b] = multiply_add(response.second, work.centred[1, b], extra[1, b])
    for half in range(2):
        for b in blocks(h[0]):
            # Measured from half the images, the linearized constraint has no constant term.
            free, more, u, w = multiply_add(-0.5, h[half, b], work.centred[half, b]), 0.0, 0.0, 0.0
            for antenna in range(len(h[0])):
                left, right = matrix[2 * half, antenna, b], matrix[2 * half + 1, antenna, b]
                free = multiply_add(push[0, antenna], left, free)
                more = multiply_add(push[1, antenna], right, more)
                u = multiply_add(h[1, antenna], left, u)
                w = multiply_add(h[0, antenna], right, w)
            work.free[half, b], work.along_u[half, b], work.along_w[half, b] = free + more, u, w
    squares = crossed = misses = 0.0
    for b in blocks(h[0]):
        h1, h2 = h[0, b], h[1, b]
        squares += real_product(h2, work.along_u[0, b]) + real_product(h1, work.along_w[1, b])
        crossed = multiply_add(conj(h2), work.along_w[0, b], crossed)
        misses += conj(h1) * work.free[1, b] + conj(work.free[0, b]) * h2
    mean, skew = total(squares), 2 * total(crossed)
    multiplier = linearized_multiplier(
        mean + skew.real, -skew.imag, mean - skew.real, total(misses)
    )
    on_u, on_w = -multiplier.conjugate(), -multiplier
    for b in blocks(h[0]):
        h1, h2 = h[0, b], h[1, b]
        for half in range(2):
            new = multiply_add(0.5, h[half, b], work.free[half, b])
            new = multiply_add(on_u, work.along_u[half, b], new)
            h[half, b] = multiply_add(on_w, work.along_w[half, b], new)
        work.force[0, b] = multiply_add(on_u, h2, response.first * h[0, b] + extra[0, b])
        work.force[1, b] = multiply_add(on_w, h1, response.second * h[1, b] + extra[1, b])
    return multiplier
