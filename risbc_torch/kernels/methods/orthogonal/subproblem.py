"""One step's convex problem, by Newton's method on its dual: `methods.orthogonal.subproblem`."""

import math

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.arrays import (
    Matrix,
    Reals,
    SmallRealRows,
    SmallReals,
    Vector,
    blocks,
    four,
)
from risbc_torch.kernels.language.lanes import abs2, maximum, sqrt, total, where
from risbc_torch.kernels.language.records import Arena, Record, is_set
from risbc_torch.kernels.numerics.linalg import clamp, combine, four_real_products, solve
from risbc_torch.kernels.search.orthogonality.constraints import SCRATCH_ROWS, weighted_products
from risbc_torch.methods.orthogonal.ascent import NEWTON_STEPS
from risbc_torch.methods.orthogonal.subproblem import (
    LONGEST_TRUST,
    RADIAL_SHARE,
    SHORTEST_TRUST,
    TRUST_FALL,
    TRUST_RISE,
)


class Subproblem(Record):
    """The problem with C constraints on N + 1 elements, and its solver's working arrays."""

    base: Vector  # p + s·y
    floor: Reals  # s, or next to nothing where |x_l| must be 1
    normals: Matrix  # a, (C, N + 1)
    targets: SmallReals  # b
    lowest: SmallReals  # bounds on ν; a lower bound of 0 makes the constraint "≤"
    highest: SmallReals
    one_sided: bool
    x: Vector  # the answer
    inverse_size: Reals  # 1 / max(|z_l|, s_l)
    radial: Reals  # the curvature along z_l that is taken away
    total_size: float
    scratch: Vector
    weighed: Matrix
    residual: SmallReals
    move: SmallReals
    hessian: SmallRealRows


def new_subproblem(arena: Arena, length: int, count: int, one_sided: bool) -> Subproblem:
    """Room for `count` constraints on `length` elements."""
    return Subproblem(
        arena,
        **dict.fromkeys(("base", "floor", "x", "inverse_size", "radial", "scratch"), length),
        **dict.fromkeys(("targets", "lowest", "highest", "residual", "move"), count),
        normals=(count, length),
        weighed=(SCRATCH_ROWS, length),
        hessian=(count, count),
        one_sided=one_sided,
    )


@compiled
def solve_subproblem(
    problem: Subproblem, multipliers: SmallReals, trust: float, stop: int
) -> float:
    """Find x by a few Newton steps that update the multipliers. Returns the next trust radius."""
    move, count = problem.move, len(multipliers)
    _primal(problem, multipliers)
    for _ in range(count if count <= 2 else NEWTON_STEPS):
        _newton_move(problem, multipliers, stop)
        if is_set(stop):
            break
        length = _relative_length(problem)
        shrink, slope = 1 / max(length / trust, 1.0), 0.0
        for r in range(count):
            move[r] *= shrink
            slope += 0.5 * problem.residual[r] * move[r]
            multipliers[r] = clamp(multipliers[r] + move[r], problem.lowest[r], problem.highest[r])
        _primal(problem, multipliers)
        for r in range(count):
            slope += problem.residual[r] * move[r]
        trust = TRUST_FALL * min(trust, length) if slope < 0 else TRUST_RISE * trust
        trust = clamp(trust, SHORTEST_TRUST, LONGEST_TRUST)
    return trust


@compiled
def _primal(problem: Subproblem, multipliers: SmallReals) -> None:
    """x = z / max(|z|, s) with z = p + s·y − Σ ν_r a_r, and the residuals of the constraints."""
    x, sizes = problem.x, 0.0
    combine(problem.normals, multipliers, problem.scratch)
    for b in blocks(x):
        z, floor = problem.base[b] - problem.scratch[b], problem.floor[b]
        size = maximum(sqrt(abs2(z)), floor)
        inverse = 1 / maximum(size, 1e-30)
        x[b], problem.inverse_size[b] = z * inverse, inverse
        problem.radial[b] = where(size > floor, RADIAL_SHARE * inverse, 0.0)
        sizes += size
    problem.total_size = total(sizes)
    for tile in range((len(multipliers) + 3) >> 2):
        b, reached = four(4 * tile), four_real_products(problem.normals, 4 * tile, x)
        problem.residual[b] = reached - problem.targets[b]


@compiled
def _newton_move(problem: Subproblem, multipliers: SmallReals, stop: int) -> None:
    """Newton's move of the multipliers. Those that rest on a one-sided bound stay there."""
    hessian, residual, count = problem.hessian, problem.residual, len(multipliers)
    weights = problem.inverse_size, problem.radial
    weighted_products(problem.normals, problem.x, *weights, problem.weighed, hessian, stop)
    for r in range(count):
        hessian[r, r] = hessian[r, r] * (1 + 1e-5) + 1e-12
        free = (multipliers[r] > problem.lowest[r] or residual[r] > 0) and problem.highest[r] > 0
        if problem.one_sided and not free:
            for s in range(count):
                hessian[r, s] = hessian[s, r] = 0.0
            hessian[r, r], residual[r] = 1.0, 0.0
        problem.move[r] = residual[r]
    solve(hessian, problem.move, True, stop)


@compiled
def _relative_length(problem: Subproblem) -> float:
    """By what share the move changes z."""
    change, squares = problem.scratch, 0.0
    combine(problem.normals, problem.move, change)
    for b in blocks(change):
        squares += abs2(change[b]) * problem.inverse_size[b]
    return math.sqrt(total(squares) / problem.total_size)
