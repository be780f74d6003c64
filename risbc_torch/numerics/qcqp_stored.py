"""Many exact x-steps that differ only in their centre, from one stored eigendecomposition.

In the whitened eigenbasis of one ray of ν, a step is the point t nearest to a free minimum with
tᴴΛt = tᴴHt = 0, and its Lagrangian has the matrix A(ν) = I + Re ν · Λ + Im ν · H. Λ is diagonal, so
Newton's method on the KKT equations needs one product with H for a round if it leaves H out of the
curvature. By Weyl's inequality λmin(A(ν)) ≥ min(1 + Re ν · Λ) − |Im ν| ‖H‖. Where that is positive,
it bounds the duality gap, and so proves the global optimum. Every other step is solved on rays.

Source of the optimality conditions: Beck and Eldar, "Strong duality in nonconvex quadratic
optimization with two quadratic constraints".
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.eigen import eigh
from risbc_torch.numerics.qcqp import (
    TOLERANCE,
    Optimum,
    Quadric,
    apply,
    apply_adjoint,
    shortest_zero,
)
from risbc_torch.numerics.qcqp_fast import as_reals, constrained, linearized_multiplier
from risbc_torch.numerics.qcqp_step import whitened
from risbc_torch.numerics.tensors import norm2, phase, put, take, tiny

# Rounds that take longer than this cost as much as the rays.
_MOST_ROUNDS = 30
# Taking finished rows out copies H for the others, which costs about as much as a few rounds.
_COMPACT_AT = 0.3


class Guess(NamedTuple):
    """t (B, r), ν (B, 1), and the constraint's normals Λt and Ht (B, 2, r)."""

    point: Tensor
    multiplier: Tensor
    normals: Tensor

    def descent(self, free: Tensor) -> Tensor:
        """The free minimum less A(ν)t, which is zero at the Lagrangian's minimum."""
        return constrained(free - self.point, self.normals, self.multiplier)


class Pencil(NamedTuple):
    """Λ (B, r) in ascending order, H (B, r, r), and an upper bound (B,) on ‖H‖."""

    values: Tensor
    across: Tensor
    bound: Tensor

    def at(self, point: Tensor, multiplier: Tensor) -> Guess:
        """t and ν with their normals."""
        normals = torch.stack([self.values * point, apply(self.across, point)], 1)
        return Guess(point, multiplier, normals)

    def least_curvature(self, multiplier: Tensor) -> Tensor:
        """A lower bound (B,) on λmin(A(ν)), for ν (B, 1)."""
        along = (1 + multiplier.real * self.values).amin(1)
        return along - multiplier[:, 0].imag.abs() * self.bound

    def quadric(self) -> Quadric:
        """The constraint, for the general solver."""
        matrix = (torch.diag_embed(self.values) + 1j * self.across) / 2
        zeros = torch.zeros_like(matrix[:, 0])
        return Quadric(matrix, zeros, zeros, zeros[:, 0])


class Decomposition(NamedTuple):
    """What the steps with the same maps and weights share.

    Attributes:
        rows: (B, N, r), an orthonormal basis of the maps' rows; None if r = N.
        basis: (B, r, r), the whitened eigenvectors in that basis.
        turn: (B,), the direction of the ray, from which the pencil measures ν.
        pencil: the constraint.
        convex: (B,), whether the objective is.
    """

    rows: Tensor | None
    basis: Tensor
    turn: Tensor
    pencil: Pencil
    convex: Tensor

    def first_guess(self) -> Guess:
        """The guess for a step that follows no other."""
        normals = self.basis.new_zeros(len(self.basis), 2, self.basis.shape[2])
        return Guess(normals[:, 0], normals.new_zeros(len(normals), 1), normals)


def decompose(maps: Tensor, weights: Tensor) -> Decomposition:
    """Prepare for the `XStep`s with these maps and weights, and with no offsets or pull."""
    rows, whitener, _, coupling, convex = whitened(maps, weights)
    # What the two maps have in common adds up in the trace. Along it, little is left for H.
    turn = phase(coupling.diagonal(dim1=1, dim2=2).sum(1))
    coupling = coupling * turn.conj()[:, None, None]
    values, vectors = eigh(coupling + coupling.mH)
    across = vectors.mH @ (1j * (coupling.mH - coupling)) @ vectors
    pencil = Pencil(values, across, _norm_bound(across))
    reduces = rows.shape[2] < rows.shape[1]
    return Decomposition(rows if reduces else None, whitener @ vectors, turn, pencil, convex)


def _norm_bound(matrices: Tensor) -> Tensor:
    """The 8-norm of a Hermitian matrix's eigenvalues, at most r^⅛ times the largest."""
    scale = norm2(matrices.flatten(1)).sqrt() + tiny(matrices) ** 0.5
    power = matrices * scale.reciprocal()[:, None, None]
    for _ in range(2):
        power = power @ power
    return scale * norm2(power.flatten(1)) ** (1 / 8)


def solve_stored(stored: Decomposition, centre: Tensor, guess: Guess) -> tuple[Optimum, Guess]:
    """The global optimum for a centre (B, N), and a guess that saves the next step rounds."""
    rows, basis, turn, pencil, convex = stored
    inside = centre if rows is None else apply_adjoint(rows, centre)
    free = apply_adjoint(basis, inside)
    rounds = Iteration(
        _next_round, _error, TOLERANCE, _MOST_ROUNDS, check_every=2, compact_at=_COMPACT_AT
    )
    outcome = iterate(rounds, (pencil, free), guess)
    guess, solved = outcome.state, outcome.converged & convex
    unproven = (convex & ~solved).nonzero()[:, 0]
    if len(unproven):
        some, origin = take((pencil, free), unproven)
        rays = shortest_zero(some.quadric().about(origin), convex[unproven])
        answer = some.at(origin + rays.x, rays.multiplier[:, None]), rays.solved
        guess, solved = put((guess, solved), unproven, answer)
    move = apply(basis, guess.point) - inside
    x = centre + (move if rows is None else apply(rows, move))
    return Optimum(x, guess.multiplier[:, 0] * turn, convex, solved), guess


def _next_round(data: tuple[Pencil, Tensor], last: Guess) -> Guess:
    pencil, free = data
    compliance = (1 + last.multiplier.real * pencil.values).reciprocal_()
    moves = torch.cat([last.descent(free)[:, None], last.normals], 1) * compliance[:, None]
    # Measured from half of t, the linearized constraint has no constant term.
    moves[:, 0].add_(last.point, alpha=0.5)
    change = linearized_multiplier(moves, last.normals)
    point = constrained(moves[:, 0], moves[:, 1:], change).add_(last.point, alpha=0.5)
    return pencil.at(point, last.multiplier + change)


def _error(data: tuple[Pencil, Tensor], now: Guess) -> Tensor:
    """The constraint's miss plus the duality gap, both relative; infinite without the proof."""
    pencil, free = data
    curvature, length = pencil.least_curvature(now.multiplier), norm2(now.point - free)
    misses = torch.bmm(as_reals(now.normals), as_reals(now.point)[..., None])
    size = (length * norm2(now.normals.flatten(1))).sqrt()
    miss = torch.linalg.vector_norm(misses, dim=(1, 2)) / size.clamp(min=tiny(size))
    gap = norm2(now.descent(free)) / (curvature * length).clamp(min=tiny(size))
    return (miss + gap).masked_fill(~(curvature > 0), math.inf)
