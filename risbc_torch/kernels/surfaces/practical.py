"""Lossy elements, θ = β(φ) · exp(iφ): `surfaces.practical`.

φ is the last of a point's N + 1 phases, less the element's.
"""

import math

import numpy as np
import torch

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    ExactVector,
    RealRows,
    Reals,
    Vector,
    blocks,
    positions,
)
from risbc_torch.kernels.language.lanes import (
    abs2,
    conj,
    imag,
    maximum,
    nearest,
    real,
    sqrt,
    total,
    where,
)
from risbc_torch.kernels.language.records import Arena, Record
from risbc_torch.kernels.numerics.lbfgs import Probe
from risbc_torch.kernels.numerics.linalg import put, squared
from risbc_torch.kernels.numerics.tensors import angle_of, power
from risbc_torch.surfaces import practical
from risbc_torch.surfaces.base import Surface
from risbc_torch.surfaces.practical import COMMON_STIFFNESS, LEAST_HEIGHT, PHASES, ROTATIONS

_STEP = 2 * math.pi / PHASES


class Practical(Record):
    """The model, and the amplitudes at the last point. Empty for a surface without loss."""

    lossy: bool
    minimum: float
    steepness: float
    delay: ExactVector  # exp(−i · offset), alone
    modulus: Reals  # β, and 1 for the direct link
    slope: Reals  # dβ / dφ
    worth: RealRows  # of a unit pull at each phase, by common phase; the last is the direct link's
    response: Reals  # the best phase for that pull
    sizes: Reals  # of a pull
    wanted: Reals  # its phases, in steps
    totals: Reals  # the worth of each common phase


def new_practical(arena: Arena, surface: Surface, elements: int) -> Practical:
    """Room for the amplitudes of a continuous surface."""
    rows = ("modulus", "slope", "sizes", "wanted")
    if not isinstance(surface, practical.Practical):
        empty = dict.fromkeys((*rows, "delay", "response", "totals"), 0)
        return Practical(arena, **empty, worth=(0, 0))
    model, steps = surface.model, np.arange(PHASES)
    phases, turns = steps * _STEP, steps[:: PHASES // ROTATIONS]
    gains = surface._amplitude(torch.from_numpy(-phases)).numpy() * np.cos(phases[:, None] - phases)
    return Practical(
        arena,
        **dict.fromkeys(rows, elements + 1),
        lossy=True,
        minimum=model.minimum,
        steepness=model.steepness,
        delay=np.exp([-1j * model.offset]),
        worth=np.vstack([gains.max(1)[steps[:, None] - turns], np.cos(phases[turns])]),
        response=phases[gains.argmax(1)],
        totals=ROTATIONS,
    )


@compiled
def fade(surface: Practical, turn: Vector, x: Vector) -> None:
    """x = β · turn, for the phasors of a point."""
    elements, depth = len(x) - 1, 1 - surface.minimum
    common, steepness = turn[elements] * surface.delay[0], surface.steepness
    for b in blocks(x):
        angle, on_surface = common * conj(turn[b]), positions(b) < elements
        height = maximum(0.5 * imag(angle) + 0.5, 1e-30)
        rise = depth * power(height, steepness)
        slope = 0.5 * steepness * rise * real(angle) / maximum(height, LEAST_HEIGHT)
        surface.modulus[b] = where(on_surface, rise + surface.minimum, 1.0)
        surface.slope[b] = where(on_surface, slope, 0.0)
        x[b] = surface.modulus[b] * turn[b]


@compiled
def fade_exactly(surface: Practical, x: ExactVector) -> None:
    """Give the elements of an extended x of unit modulus, which ends in 1, their amplitudes."""
    for element in range(len(x) - 1):
        sine = (x[element].conjugate() * surface.delay[0]).imag
        height = max(0.5 * sine + 0.5, 0.0)
        x[element] *= (1 - surface.minimum) * height**surface.steepness + surface.minimum


@inlined
def add_fading(surface: Practical, force: Vector, sizes: float, floor: float, probe: Probe) -> None:
    """Turn the circle's slopes into this surface's. `sizes` is Σ |force|."""
    elements, gradient, fading = len(force) - 1, probe.gradient, 0.0
    for b in blocks(force):
        part = surface.slope[b] * real(force[b])
        gradient[b] = surface.modulus[b] * gradient[b] + part
        fading += part
    direct = math.sqrt(squared(force[elements]))
    curvature = direct + floor + COMMON_STIFFNESS * (sizes - direct + elements * floor)
    put(gradient, elements, force[elements].imag - total(fading))
    put(probe.compliance, elements, 1 / curvature)


@compiled
def best_response(surface: Practical, pull: Vector, point: Reals) -> float:
    """Write the phases into a point that maximize Re pullᴴx. Returns that maximum."""
    elements, sizes, wanted, totals = len(pull) - 1, surface.sizes, surface.wanted, surface.totals
    direct = math.atan2(pull[elements].imag, pull[elements].real)
    for b in blocks(pull):
        sizes[b] = sqrt(abs2(pull[b]))
        # The maximum keeps a NaN from becoming an index.
        wanted[b] = maximum(nearest((angle_of(pull[b]) - direct) * (1 / _STEP)), -2.0 * PHASES)
    for b in blocks(totals):
        worth = sizes[elements] * surface.worth[PHASES, b]
        for element in range(elements):
            worth += sizes[element] * surface.worth[int(wanted[element]) % PHASES, b]
        totals[b] = worth
    best = 0
    for rotation in range(ROTATIONS):
        best = rotation if totals[rotation] > totals[best] else best
    turn = best * (PHASES // ROTATIONS)
    common = point[elements] = direct + turn * _STEP
    for element in range(elements):
        point[element] = surface.response[(int(wanted[element]) - turn) % PHASES] + common
    return totals[best]
