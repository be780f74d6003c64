"""Products and small systems, for arrays of any precision. a_r is row r of a matrix."""

import math
from typing import Any

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    Matrix,
    SmallMatrix,
    SmallRealRows,
    SmallReals,
    SmallVector,
    Vector,
    block_of,
    blocks,
    four,
    positions,
)
from risbc_torch.kernels.language.lanes import (
    Lanes,
    abs2,
    conj,
    multiply_add,
    real_product,
    total,
    totals,
    where,
)
from risbc_torch.kernels.language.records import is_set


@inlined
def copy(source: Vector, target: Vector) -> None:
    """target = source, in the target's precision."""
    for b in blocks(target):
        target[b] = source[b]


@compiled
def copy_rows(source: SmallMatrix, target: SmallMatrix) -> None:
    """target = source."""
    for row in range(len(source)):
        copy(source[row], target[row])


@inlined
def scale(source: Vector, factor: complex, target: Vector) -> None:
    """target = factor · source."""
    for b in blocks(target):
        target[b] = factor * source[b]


@inlined
def add_scaled(source: Vector, factor: complex, target: Vector) -> None:
    """target += factor · source."""
    for b in blocks(target):
        target[b] = multiply_add(factor, source[b], target[b])


@inlined
def fill(target: Vector, value: float) -> None:
    """Set every element, and the padding too."""
    for b in blocks(target):
        target[b] = value


@inlined
def put(row: Vector, index: int, value: complex) -> None:
    """row[index] = value, for a row that is soon read by blocks.

    A block cannot be loaded until a narrower store into it has reached the cache.
    """
    b = block_of(row, index)
    row[b] = where(positions(b) == index, value, row[b])


@inlined
def norm2(x: Vector) -> float:
    """‖x‖²."""
    squares = 0.0
    for b in blocks(x):
        squares += abs2(x[b])
    return total(squares)


@inlined
def inner(x: Vector, y: Vector) -> Any:
    """xᴴy, which is real for real rows."""
    products = 0.0
    for b in blocks(x):
        products = multiply_add(conj(x[b]), y[b], products)
    return total(products)


@inlined
def normalize(x: SmallVector) -> None:
    """Scale x to unit norm, unless it is zero."""
    size = norm2(x)
    scale(x, 1 / math.sqrt(size) if size > 1e-300 else 0.0, x)


@inlined
def squared(z: complex) -> float:
    """|z|² of a scalar."""
    return z.real * z.real + z.imag * z.imag


@inlined
def unit(z: complex) -> complex:
    """z / |z| of a scalar, and 1 for zero."""
    size = squared(z)
    return z * (1 / math.sqrt(size)) if size > 1e-37 else 1 + 0j


@inlined
def clamp(value: float, low: float, high: float) -> float:
    """The nearest number from `low` to `high`; `low` for NaN."""
    return (value if value < high else high) if value > low else low


@inlined
def inner_products(matrix: Matrix, x: Vector, out: SmallVector) -> None:
    """out_r = a_rᴴx. Four rows at a time share each load of x."""
    for tile in range((len(matrix) + 3) >> 2):
        r, first, second, third, fourth = 4 * tile, 0.0, 0.0, 0.0, 0.0
        for b in blocks(matrix[r]):
            part = x[b]
            first = multiply_add(conj(matrix[r, b]), part, first)
            second = multiply_add(conj(matrix[r + 1, b]), part, second)
            third = multiply_add(conj(matrix[r + 2, b]), part, third)
            fourth = multiply_add(conj(matrix[r + 3, b]), part, fourth)
        out[four(r)] = totals(first, second, third, fourth)


@inlined
def four_real_products(matrix: Matrix, r: int, x: Vector) -> Lanes:
    """Re aᴴx for the four rows from r on."""
    first = second = third = fourth = 0.0
    for b in blocks(x):
        part = x[b]
        first += real_product(matrix[r, b], part)
        second += real_product(matrix[r + 1, b], part)
        third += real_product(matrix[r + 2, b], part)
        fourth += real_product(matrix[r + 3, b], part)
    return totals(first, second, third, fourth)


@inlined
def combine(matrix: Matrix, weights: SmallVector, out: Vector) -> None:
    """out = Σ weights_r · a_r, in the blocks that the rows have."""
    for tile in range((len(matrix) + 3) >> 2):
        r = 4 * tile
        first, second, third, fourth = weights[r], weights[r + 1], weights[r + 2], weights[r + 3]
        for b in blocks(matrix[r]):
            even = multiply_add(third, matrix[r + 2, b], first * matrix[r, b])
            odd = multiply_add(fourth, matrix[r + 3, b], second * matrix[r + 1, b])
            out[b] = even + odd + out[b] if tile else even + odd


@compiled
def span(rows: SmallMatrix, basis: SmallMatrix, coordinates: SmallMatrix) -> None:
    """rows = coordinates · basis, for orthonormal or zero rows in the basis.

    With no more rows than columns it is found by Gram-Schmidt, run twice. Else it is the identity.
    """
    for r in range(len(basis)):
        fill(basis[r], 0.0)
        if len(rows) > len(basis):
            basis[r, r] = 1.0
            continue
        copy(rows[r], basis[r])
        for earlier in range(2 * r):
            axis = basis[earlier if earlier < r else earlier - r]
            add_scaled(axis, -inner(axis, basis[r]), basis[r])
        left = norm2(basis[r])
        # Any less is rounding, and no direction.
        scale(basis[r], 1 / math.sqrt(left) if left > 1e-28 * norm2(rows[r]) else 0.0, basis[r])
    for r in range(len(rows)):
        inner_products(basis, rows[r], coordinates[r])


@compiled
def solve(matrix: SmallRealRows, x: SmallReals, symmetric: bool, stop: int) -> None:
    """Replace the right side x by the solution, and spoil the matrix.

    The elimination does not pivot: the matrix must be positive definite or diagonally dominant.
    Of a `symmetric` one, only the upper triangle is read.
    """
    count = len(x)
    for pivot in range(count):
        if is_set(stop):
            return
        inverse = 1 / matrix[pivot, pivot]
        for row in range(pivot + 1, count):
            factor = (matrix[pivot, row] if symmetric else matrix[row, pivot]) * inverse
            for tile in range((row if symmetric else pivot) >> 2, (count + 3) >> 2):
                b = four(4 * tile)
                matrix[row, b] = multiply_add(-factor, matrix[pivot, b], matrix[row, b])
            x[row] -= factor * x[pivot]
    for done in range(count):
        row = count - 1 - done
        rest = x[row]
        for column in range(row + 1, count):
            rest -= matrix[row, column] * x[column]
        x[row] = rest / matrix[row, row]


@compiled
def invert(matrix: SmallRealRows, inverse: SmallRealRows) -> None:
    """Gauss-Jordan elimination with pivoting, which spoils the matrix. A zero pivot is skipped."""
    count = len(matrix)
    for row in range(count):
        fill(inverse[row], 0.0)
        inverse[row, row] = 1.0
    for column in range(count):
        pivot = column
        for row in range(column + 1, count):
            if abs(matrix[row, column]) > abs(matrix[pivot, column]):
                pivot = row
        reciprocal = 1 / matrix[pivot, column] if abs(matrix[pivot, column]) > 1e-300 else 0.0
        for b in blocks(matrix[pivot]):
            matrix[pivot, b], matrix[column, b] = matrix[column, b], reciprocal * matrix[pivot, b]
            inverse[pivot, b], inverse[column, b] = (
                inverse[column, b],
                reciprocal * inverse[pivot, b],
            )
        for row in range(count):
            if row != column:
                factor = -matrix[row, column]
                add_scaled(matrix[column], factor, matrix[row])
                add_scaled(inverse[column], factor, inverse[row])
