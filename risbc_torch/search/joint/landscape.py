"""The loss of `joint` over the surface and the uplink powers, with its analytic gradient.

A point is N + 1 phases, then K power levels. The direct link has a phase of its own, divided out at
the end, so that the common phase of the surface is one variable and not a slow valley. Where the
moduli are free too, N more angles α follow, with |x_l| = cos α_l.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.lbfgs import Probe
from risbc_torch.numerics.tensors import abs2
from risbc_torch.precoding.duality import Slopes, differentiate, uplink_sinrs
from risbc_torch.precoding.loss import Loss, Prices


class Terrain(NamedTuple):
    """The constant data of the search."""

    paths: Tensor  # the normalized cascade, (B, N + 1, K·M)
    amplitude: Tensor  # √snr, (B, 1, K, 1), float64

    def split(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The phases, levels and (perhaps empty) modulus angles of points (B, S, n)."""
        first, second = self.paths.shape[1], self.paths.shape[1] + self.amplitude.shape[2]
        return points[..., :first], points[..., first:second], points[..., second:]

    def channels(self, x: Tensor) -> Tensor:
        """Whitened channels (B, S, K, M), complex128, of extended surfaces (B, S, N + 1)."""
        return (x @ self.paths).unflatten(2, (self.amplitude.shape[2], -1)) * self.amplitude

    def surface(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The extended surfaces of `points`, and their phase factors alone."""
        phases, _, angles = self.split(points)
        turn = torch.complex(phases.cos(), phases.sin())
        if not angles.shape[-1]:
            return turn, turn
        return turn * torch.nn.functional.pad(angles.cos(), (0, 1), value=1.0), turn


def forces(
    loss: Loss, terrain: Terrain, prices: Prices | None, points: Tensor
) -> tuple[Slopes, Tensor]:
    """The slopes, and per element the loss's fall outwards (real) and rise in phase (imaginary)."""
    x, turn = terrain.surface(points)
    slopes = differentiate(loss, terrain.channels(x), terrain.split(points)[1], prices)
    pull = (slopes.pull * terrain.amplitude).flatten(2).to(x.dtype).conj_physical()
    return slopes, (pull @ terrain.paths.mT).mul_(turn)


def sinrs(terrain: Terrain, points: Tensor) -> Tensor:
    """The users' SINRs (B, S, K) at points (B, S, n)."""
    return uplink_sinrs(terrain.channels(terrain.surface(points)[0]), terrain.split(points)[1])


def probe(loss: Loss, terrain: Terrain, prices: Prices | None, points: Tensor) -> Probe:
    """The loss at points (B, S, n)."""
    slopes, force = forces(loss, terrain, prices, points)
    _, levels, angles = terrain.split(points)
    # One element alone sees a cosine, whose curvature at the optimum is the size of its force.
    stiffness = abs2(force).sqrt_()
    stiffness += 0.3 * stiffness.mean(-1, keepdim=True) + 1e-12
    gradient = [force.imag, slopes.levels.to(points.dtype)]
    curvature = [stiffness, slopes.curvature.to(points.dtype).expand_as(levels)]
    if angles.shape[-1]:
        gradient[0] = gradient[0] * torch.nn.functional.pad(angles.cos(), (0, 1), value=1.0)
        gradient.append(force.real[..., :-1] * angles.sin())
        curvature.append(stiffness[..., :-1])
    return Probe(slopes.value, torch.cat(gradient, -1), torch.cat(curvature, -1))
