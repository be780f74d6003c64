"""The loss over the surface and the loss's own variables: `search.space` and `surfaces`.

A point holds the N + 1 phases, then the loss's variables. Where the moduli are free too, N angles α
follow from the next block on, with |x_l| = cos α_l.
"""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import Reals, SmallReals, Vector, blocks, positions, tail
from risbc_torch.kernels.language.lanes import abs2, conj, imag, real, sqrt, total, where
from risbc_torch.kernels.language.records import Record, few, is_set
from risbc_torch.kernels.model.channel_map import Links, channel, total_adjoint
from risbc_torch.kernels.numerics.lbfgs import Probe, State, begin
from risbc_torch.kernels.numerics.linalg import put, scale
from risbc_torch.kernels.numerics.minimize import try_point
from risbc_torch.kernels.numerics.tensors import angle_of, phasor
from risbc_torch.kernels.precoding.loss import BALANCING, is_small
from risbc_torch.kernels.problems.objective import Losses, differentiate
from risbc_torch.kernels.surfaces.practical import Practical, add_fading, best_response, fade
from risbc_torch.numerics.lbfgs import WORST
from risbc_torch.surfaces.base import STIFFNESS_FLOOR


class Space(Record):
    """The map and the loss. The vectors are those of the last point that was evaluated."""

    links: Links
    amplitude: SmallReals  # √snr, times the backoff
    losses: Losses
    surface: Practical
    first_angle: int  # the place of the angles α in a point that has them
    x: Vector
    turn: Vector  # exp(i · phase)
    force: Vector  # the loss's fall outwards (real), and its rise in phase (imaginary)


@compiled
def find_channels(space: Space, x: Vector) -> None:
    """Give the loss the whitened channels of the extended x."""
    if is_small(space.losses.loss):
        _find_channels(few(space), x)
    else:
        _find_channels(space, x)


@inlined
def _find_channels(space: Space, x: Vector) -> None:
    h = space.losses.loss.h
    for user in range(len(h)):
        channel(space.links, user, x, h[user])
        scale(h[user], space.amplitude[user], h[user])


@compiled
def find_pull(space: Space) -> None:
    """Carry the loss's pull from the channels to the extended surface, and leave it in `force`."""
    if is_small(space.losses.loss):
        _find_pull(few(space))
    else:
        _find_pull(space)


@inlined
def _find_pull(space: Space) -> None:
    pull = space.losses.loss.pull
    for user in range(len(pull)):
        scale(pull[user], space.amplitude[user], pull[user])
    total_adjoint(space.links, pull, space.force)


@compiled
def put_phases(x: Vector, point: Reals) -> None:
    """Write the phases of an extended x into a point."""
    for b in blocks(x):
        point[b] = where(positions(b) < len(x), angle_of(x[b]), point[b])


@compiled
def put_start(space: Space, direction: Vector, point: Reals) -> None:
    """Write the phases of a start that follows an extended `direction` into a point."""
    if space.surface.lossy:
        best_response(space.surface, direction, point)
    else:
        put_phases(direction, point)


@inlined
def put_variables(space: Space, point: Reals) -> None:
    """Write the loss's variables into a point."""
    variables, first = space.losses.loss.variables, len(space.x)
    for index in range(len(variables)):
        point[first + index] = variables[index]


@inlined
def get_variables(space: Space, point: Reals) -> None:
    """Give the loss the variables of a point."""
    variables, first = space.losses.loss.variables, len(space.x)
    for index in range(len(variables)):
        variables[index] = point[first + index]


@compiled
def locate(space: Space, point: Reals) -> None:
    """Find the surface of a point, and give the loss its channels and variables."""
    x, angles = space.x, tail(point, space.first_angle)
    get_variables(space, point)
    for b in blocks(x):
        x[b] = space.turn[b] = phasor(point[b])
    for b in blocks(angles):
        x[b] *= real(phasor(angles[b]))
    if space.surface.lossy:
        fade(space.surface, space.turn, x)
    find_channels(space, x)


@compiled
def evaluate(space: Space, probe: Probe) -> None:
    """The loss and its derivatives at the probe's point."""
    loss, first = space.losses.loss, len(space.x)
    locate(space, probe.point)
    value = differentiate(space.losses)
    find_pull(space)
    _surface_slopes(space, probe)
    for index in range(len(loss.variables)):
        put(probe.gradient, first + index, loss.gradient[index])
        put(probe.compliance, first + index, loss.compliance[index])
    if loss.kind == BALANCING:
        # This loss has solved for its variables.
        put_variables(space, probe.point)
    probe.value = value if math.isfinite(value) else WORST


@inlined
def _surface_slopes(space: Space, probe: Probe) -> None:
    """An element alone sees a cosine as high as its force, which gives its curvature."""
    force, gradient, compliance, sizes = space.force, probe.gradient, probe.compliance, 0.0
    for b in blocks(force):
        force[b] = conj(force[b]) * space.turn[b]
        gradient[b], compliance[b] = imag(force[b]), sqrt(abs2(force[b]))
        sizes += compliance[b]
    floor = STIFFNESS_FLOOR * total(sizes) / len(force) + 1e-12
    for b in blocks(force):
        compliance[b] = 1 / (compliance[b] + floor)
    if space.surface.lossy:
        add_fading(space.surface, force, total(sizes), floor, probe)
    first = space.first_angle
    angles = tail(probe.point, first)
    for b in blocks(angles):
        modulus = phasor(angles[b])
        gradient[b] *= real(modulus)
        tail(gradient, first)[b] = real(force[b]) * imag(modulus)
        tail(compliance, first)[b] = compliance[b]


@compiled
def set_out(space: Space, state: State) -> None:
    """Begin a search at `state.here.point`."""
    evaluate(space, state.here)
    begin(state)


@compiled
def step(space: Space, state: State) -> None:
    """Try one point."""
    if not is_set(space.losses.stop):
        try_point(evaluate, space, state)


@compiled
def descend(space: Space, state: State, steps: int) -> None:
    """Take so many steps."""
    for _ in range(steps):
        step(space, state)
