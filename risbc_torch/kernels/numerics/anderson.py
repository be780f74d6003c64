"""Anderson acceleration, guarded by a merit: `numerics.anderson`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    Matrix,
    SmallRealRows,
    SmallReals,
    Vector,
    blocks,
    four,
    head,
    positions,
)
from risbc_torch.kernels.language.lanes import abs2, multiply_add, real_product, total, where
from risbc_torch.kernels.language.records import Arena, Record
from risbc_torch.kernels.numerics.linalg import combine, copy, fill, four_real_products, solve
from risbc_torch.kernels.numerics.precision import SINGLE_EPSILON, SINGLE_TINY
from risbc_torch.numerics.anderson import LONGEST_STEP, MERIT_ROUNDING, RIDGE

_FLOOR = SINGLE_TINY**0.75


class Memory(Record):
    """The recent past. The changes from step to step fill their rows in turn, from the first."""

    image: Vector
    residual: Vector
    image_changes: Matrix
    residual_changes: Matrix
    gram: SmallRealRows  # of the residual's changes
    merit: float
    age: int  # steps since the memory was last cleared
    newest: int  # the row of the last change
    products: SmallReals  # of that change with all
    system: SmallRealRows
    mix: SmallReals


def new_memory(arena: Arena, length: int, depth: int) -> Memory:
    """Room for `depth` steps. Depth 0 turns acceleration off."""
    return Memory(
        arena,
        **dict.fromkeys(("image", "residual"), length),
        **dict.fromkeys(("image_changes", "residual_changes"), (depth, length)),
        **dict.fromkeys(("gram", "system"), (depth, depth)),
        **dict.fromkeys(("products", "mix"), depth),
    )


@compiled
def empty(memory: Memory) -> None:
    """Forget everything, also what is not finite."""
    memory.age = 0
    fill(memory.image, 0.0)
    fill(memory.residual, 0.0)
    for row in range(len(memory.mix)):
        fill(memory.image_changes[row], 0.0)


@compiled
def accelerate(
    memory: Memory,
    image: Vector,
    residual: Vector,
    square: float,
    merit: float,
    point: Vector,
    stop: int,
) -> None:
    """Set the next point, given the map's image, its residual with ‖·‖² = square, and the merit."""
    depth, ceiling = len(memory.mix), memory.merit + MERIT_ROUNDING * SINGLE_EPSILON * abs(merit)
    known, memory.merit = min(memory.age, depth), merit
    if depth and memory.age > 1 and merit > ceiling:
        copy(memory.image, point)
        memory.age = 0
        return
    row = memory.newest = memory.newest + 1 if memory.age > 1 and memory.newest + 1 < depth else 0
    memory.age += 1
    for b in blocks(point):
        if known:
            memory.image_changes[row, b] = image[b] - memory.image[b]
            memory.residual_changes[row, b] = residual[b] - memory.residual[b]
        memory.image[b], memory.residual[b] = image[b], residual[b]
    if not known:
        copy(image, point)
        return
    _normal_equations(memory, residual, known)
    solve(memory.system, head(memory.mix, known), True, stop)
    combine(head(memory.image_changes, known), memory.mix, point)
    slope = length = 0.0
    for b in blocks(point):
        slope += real_product(point[b], residual[b])
        length += abs2(point[b])
    reach, share = LONGEST_STEP**2 * square, 1.0
    if total(length) > reach:
        share = math.sqrt(reach / total(length))
    share = math.copysign(share, total(slope) - square)
    for b in blocks(point):
        point[b] = multiply_add(share, point[b], image[b])


@inlined
def _normal_equations(memory: Memory, residual: Vector, known: int) -> None:
    """Enter the newest change into the Gram matrix; set up `system`, and its right side `mix`."""
    changes, newest, gram, tiles = (
        memory.residual_changes,
        memory.newest,
        memory.gram,
        (known + 3) >> 2,
    )
    for tile in range(tiles):
        b = four(4 * tile)
        memory.products[b] = gram[newest, b] = four_real_products(
            changes, 4 * tile, changes[newest]
        )
        targets = four_real_products(changes, 4 * tile, residual)
        memory.mix[b] = where(positions(b) < known, targets, 0.0)
    for row in range(known):
        for tile in range(row >> 2, tiles):
            b = four(4 * tile)
            entries = gram[row, b] = where(
                positions(b) == newest, memory.products[row], gram[row, b]
            )
            raised = multiply_add(1 + RIDGE, entries, _FLOOR)
            memory.system[row, b] = where(positions(b) == row, raised, entries)
