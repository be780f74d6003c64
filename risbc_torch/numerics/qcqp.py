"""The global minimum of a convex quadratic under one complex quadratic equation.

With a complex multiplier ν, the Lagrangian f + 2 Re(ν̄ g) has the matrix
A(ν) = A₁ + ν̄A₂ + νA₂ᴴ. A feasible minimizer of it with A(ν) ⪰ 0 is the global optimum. Along a
ray in ν, one eigendecomposition turns the dual into a secular equation. The dual is concave, so
the best value on a ray is unimodal in the ray's angle: Newton's method in the plane proposes the
next angle, and bisection guards it.

Sources: Moré, "Generalizations of the trust region problem", for one ray. That two real constraints
leave no duality gap over the complex numbers is from Beck and Eldar, "Strong duality in nonconvex
quadratic optimization with two quadratic constraints".
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.eigen import eigh
from risbc_torch.numerics.linalg import definite_cholesky, solve_lower
from risbc_torch.numerics.qcqp_fast import constrained, linearized_multiplier
from risbc_torch.numerics.secular import nearest_on_quadric
from risbc_torch.numerics.tensors import abs2, choose, inner, norm2, phase, tiny

# On the miss of the constraint plus the duality gap, both relative.
TOLERANCE = 1e-12
_SOLVED = 1e-7
_MAX_RAYS = 60
_GUESSING_ROUNDS = 8


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Matrices (B, m, n) times vectors (B, n)."""
    return (vectors[:, None] @ matrices.mT)[:, 0]


def apply_adjoint(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The conjugate transposes of matrices (B, m, n) times vectors (B, m), without a copy."""
    return (vectors.conj()[:, None] @ matrices)[:, 0].conj_physical()


class Quadric(NamedTuple):
    """g(x) = xᴴ·matrix·x + xᴴ·left + rightᴴ·x + constant: the paper's A₂, a₂, a₃ and a₄."""

    matrix: Tensor
    left: Tensor
    right: Tensor
    constant: Tensor

    def about(self, x: Tensor) -> "Quadric":
        """The quadric s ↦ g(x + s)."""
        left = apply(self.matrix, x) + self.left
        value = inner(x, left) + inner(self.right, x) + self.constant
        return Quadric(self.matrix, left, apply_adjoint(self.matrix, x) + self.right, value)

    def times(self, factor: Tensor) -> "Quadric":
        """The quadric factor · g, for complex factors (B,)."""
        column = factor[:, None]
        matrix, constant = self.matrix * column[..., None], self.constant * factor
        return Quadric(matrix, self.left * column, self.right * column.conj(), constant)


class Qcqp(NamedTuple):
    """Minimize xᴴ·matrix·x + 2 Re(xᴴ·linear) subject to constraint(x) = 0, in complex128."""

    matrix: Tensor
    linear: Tensor
    constraint: Quadric


class Optimum(NamedTuple):
    """x (B, n) and ν (B,), whether A₁ is positive definite, and whether x is proven optimal."""

    x: Tensor
    multiplier: Tensor
    convex: Tensor
    solved: Tensor


class _End(NamedTuple):
    """One end of the bracket of angles, and the Lagrangian's minimizer on that ray."""

    angle: Tensor
    point: Tensor


class _Best(NamedTuple):
    point: Tensor
    multiplier: Tensor
    error: Tensor


class _Search(NamedTuple):
    angle: Tensor
    low: _End
    high: _End
    slope: Tensor
    best: _Best


def whiten(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A basis W with WᴴA₁W = I, and whether A₁ is positive definite. Where it is not, W = 0."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    factor, definite = definite_cholesky(matrix)
    inverse = solve_lower(factor, identity.expand_as(factor))
    return inverse.mH.where(definite[:, None, None], 0), definite


def shortest_zero(quadric: Quadric, convex: Tensor) -> Optimum:
    """The shortest s with g(s) = 0, globally, hard case included; rows not `convex` are skipped.

    This is the whole problem, in the basis of `whiten` and about the unconstrained minimum.
    """
    # Scaling makes g(0) = 1, unless it is 0.
    pending = convex & (quadric.constant != 0) & quadric.constant.isfinite()
    scale = torch.where(pending, 1 / quadric.constant, 0)
    zeros, origin = torch.zeros_like(scale.real), torch.zeros_like(quadric.left)
    best = _Best(origin, torch.zeros_like(scale), zeros.masked_fill(pending, 1e300))
    ends = _End(zeros - math.pi / 2, origin), _End(zeros + math.pi / 2, origin)
    search = Iteration[Quadric, _Search](
        _next_ray, lambda _, state: state.best.error, TOLERANCE, _MAX_RAYS, check_every=1
    )
    scaled = quadric.times(scale)
    start = _Search(_first_angle(scaled), *ends, zeros + math.inf, best)
    best = iterate(search, scaled, start).state.best
    solved = convex & quadric.constant.isfinite() & (best.error <= _SOLVED)
    return Optimum(best.point, best.multiplier * scale.conj(), convex, solved)


def _first_angle(quadric: Quadric) -> Tensor:
    """The angle of ν after rounds of the fast form. Where they converge, one ray is enough."""
    point = torch.zeros_like(quadric.left)
    for _ in range(_GUESSING_ROUNDS):
        _, u, w, value = quadric.about(point)
        moves = torch.stack([-point, u + w, 1j * (w - u)], 1)
        multiplier = linearized_multiplier(moves, moves[:, 1:], value)
        point = constrained(torch.zeros_like(u), moves[:, 1:], multiplier)
    angle = multiplier[:, 0].angle()
    return angle.where(angle.abs() < math.pi / 2, 0)


def _next_ray(quadric: Quadric, search: _Search) -> _Search:
    turn = torch.polar(torch.ones_like(search.angle), search.angle)
    turned = quadric.times(turn.conj())
    values, vectors = eigh(turned.matrix + turned.matrix.mH)
    linear = apply_adjoint(vectors, turned.left + turned.right)
    level = 2 * turned.constant.real[:, None].clamp(min=1e-30)
    coordinates, kappa = nearest_on_quadric(values, linear, level)
    point, length = apply(vectors, coordinates), 1 / kappa[:, 0]
    curvature = (1 + values / kappa).clamp(min=1e-16)
    local = turned.about(point)
    # The real part of g is now zero, and its imaginary part is the dual's slope across the ray.
    slope = local.constant.imag
    here, rising = _End(search.angle, point), slope > 0
    low, high = choose(rising, here, search.low), choose(rising, search.high, here)

    # Where A(ν) is singular, a null vector completes the point. If it has two, the points at the
    # two ends of the bracket differ by the right combination of them.
    best, multiplier = search.best, turn * length
    for direction in (torch.zeros_like(point), vectors[..., 0], high.point - low.point):
        move = direction * _crossing(local, direction)[:, None]
        gap = (curvature * abs2(apply_adjoint(vectors, move))).sum(-1)
        size = 1 + norm2(point).sqrt() * (norm2(local.left) + norm2(local.right)).sqrt()
        error = local.about(move).constant.abs() / size + gap / norm2(point).clamp(min=tiny(gap))
        best = choose(error < best.error, _Best(point + move, multiplier, error), best)

    angle = search.angle + _newton_turn(local, vectors, curvature, length)
    trusted = (low.angle < angle) & (angle < high.angle) & (slope.abs() < search.slope / 2)
    angle = torch.where(trusted, angle, (low.angle + high.angle) / 2)
    return _Search(angle, low, high, slope.abs(), best)


def _newton_turn(local: Quadric, vectors: Tensor, curvature: Tensor, length: Tensor) -> Tensor:
    """The angle between the present ray and the one through Newton's next multiplier."""
    along, across = (
        apply_adjoint(vectors, gradient) * curvature.rsqrt()
        for gradient in (local.left + local.right, 1j * (local.right - local.left))
    )
    tilt = inner(along, across).real / norm2(along)
    sideways = local.constant.imag / norm2(across - tilt[:, None] * along)
    return torch.atan2(sideways, length - tilt * sideways)


def _crossing(local: Quadric, direction: Tensor) -> Tensor:
    """The smallest complex α with g(α · direction) = 0; where there is none, any finite α."""
    square = inner(direction, apply(local.matrix, direction))
    # Turned so that the |α|² term is real, the equation is a line (imaginary part) and a circle.
    turn = phase(square).conj()
    u, w = turn * inner(direction, local.left), (turn * inner(local.right, direction)).conj()
    square, value = square.abs(), turn * local.constant
    line, circle = u - w, u + w
    flat = line.abs() <= 1e-13 * circle.abs() + tiny(square)
    axis = phase(torch.where(flat, circle, line))
    offset = torch.where(flat, 0, value.imag / line.abs())
    circle = circle * axis.conj()
    rest = value.real + offset * (circle.imag + square * offset)
    root = (circle.real.square() - 4 * square * rest).clamp(min=0).sqrt()
    run = -2 * rest / (circle.real + root.copysign(circle.real))
    return axis * torch.complex(run.nan_to_num(0, 0, 0), offset)
