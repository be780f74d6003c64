"""Lossy elements, whose amplitude depends on their phase: θ = β(φ) · exp(iφ).

The model is that of Abeywickrama, Zhang and Yuen, "Intelligent reflecting surface: practical phase
shift model and beamforming optimization" (arXiv:1907.06002). The common phase is no longer free:
φ is an element's phase relative to the direct link's coefficient, so that variable moves every
amplitude.
"""

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from risbc_torch.model.channel_map import extend
from risbc_torch.model.errors import InputError
from risbc_torch.numerics.tensors import phasors
from risbc_torch.surfaces.base import SurfaceModel, stiffness
from risbc_torch.surfaces.circle import Circle

# The best response to a pull is looked for among so many phases, and so many common phases.
PHASES, ROTATIONS = 128, 16
# The common phase moves every amplitude, so it has this share of all elements' curvature.
COMMON_STIFFNESS = 0.3
# With a steepness below 1, the slope of β is infinite at the height 0.
LEAST_HEIGHT = 1e-6


@dataclass(frozen=True)
class PracticalAmplitude(SurfaceModel):
    """Lossy elements, whose amplitude depends on their phase: θ = β(φ) · exp(iφ).

        β(φ) = (1 − minimum) · ((sin(φ − offset) + 1) / 2)^steepness + minimum

    Give it to a problem as `amplitude=`. The model and its defaults are from Abeywickrama, Zhang
    and Yuen, "Intelligent Reflecting Surface: Practical Phase Shift Model and Beamforming
    Optimization".

    Args:
        minimum: the least amplitude, from 0 to 1.
        offset: in radians. The amplitude is least at φ = offset − π/2.
        steepness: at least 0.

    Example:
        >>> lossy = rb.SumRate("1 W", "-80 dBm", amplitude=rb.PracticalAmplitude(minimum=0.5))
    """

    minimum: float = 0.2
    offset: float = 0.43 * math.pi
    steepness: float = 1.6

    _kind = "practical"

    def __post_init__(self) -> None:
        ranges = {"minimum": (0, 1), "offset": (-2 * math.pi, 2 * math.pi), "steepness": (0, 100)}
        for name, (least, most) in ranges.items():
            value = getattr(self, name)
            number = isinstance(value, Real) and not isinstance(value, bool)
            if not number or not least <= value <= most:
                unit = ", in radians" if name == "offset" else ""
                raise InputError(
                    f"The amplitude's {name} must be a number from {least:.3g} to {most:.3g}"
                    f"{unit}, not {value!r}."
                )
            object.__setattr__(self, name, float(value))

    def _surface(self) -> "Practical":
        return Practical(self)


class Practical(Circle):
    """The surface of a `PracticalAmplitude`."""

    _kernel = "practical"
    even = False

    def __init__(self, model: PracticalAmplitude) -> None:
        self.model = model

    def _amplitude(self, phi: Tensor) -> Tensor:
        height = ((phi - self.model.offset).sin() + 1) / 2
        return (1 - self.model.minimum) * height**self.model.steepness + self.model.minimum

    def _amplitude_slope(self, phi: Tensor) -> Tensor:
        angle, steepness = phi - self.model.offset, self.model.steepness
        height = ((angle.sin() + 1) / 2).clamp(min=LEAST_HEIGHT)
        return (1 - self.model.minimum) * steepness / 2 * height ** (steepness - 1) * angle.cos()

    def at(self, phases: Tensor) -> Tensor:
        return self._amplitude(-phases) * phasors(phases)

    def nearest(self, x: Tensor) -> Tensor:
        return self.at(x.angle())

    def coefficients(self, variables: Tensor, length: int) -> Tensor:
        return extend(self._amplitude(_relative(variables))) * phasors(variables)

    def slopes(self, variables: Tensor, x: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        phi, force = _relative(variables), pull.conj() * phasors(variables)
        fading = self._amplitude_slope(phi) * force.real[..., :-1]
        gradient = extend(self._amplitude(phi)) * force.imag
        curvature = stiffness(force)
        curvature[..., -1] += COMMON_STIFFNESS * curvature[..., :-1].sum(-1)
        return gradient + torch.cat([fading, -fading.sum(-1, keepdim=True)], -1), curvature

    def start(self, direction: Tensor) -> Tensor:
        """The variables whose coefficients have the largest inner product with the `direction`."""
        return self._best_response(direction)[0]

    def _best_response(self, pull: Tensor) -> tuple[Tensor, Tensor]:
        """The global maximum (..., 1) of Re pullᴴx over the surface, after its variables."""
        sizes, angles, step = pull.abs(), pull.angle(), 2 * math.pi / PHASES
        grid = torch.arange(PHASES, dtype=sizes.dtype, device=pull.device) * step
        worth, response = (self._amplitude(-grid) * (grid[:, None] - grid).cos()).max(1)
        wanted = ((angles[..., :-1] - angles[..., -1:]) / step).round().long()
        turns = range(0, PHASES, PHASES // ROTATIONS)
        totals = [
            (sizes[..., :-1] * worth[(wanted - turn) % PHASES]).sum(-1)
            + sizes[..., -1] * math.cos(turn * step)
            for turn in turns
        ]
        total, best = torch.stack(totals, -1).max(-1, keepdim=True)
        common = angles[..., -1:] + grid[best * turns.step]
        phases = grid[response[(wanted - best * turns.step) % PHASES]]
        return torch.cat([phases + common, common], -1), total

    def reopen(self, variables: Tensor, pull: Tensor, gain: float) -> tuple[Tensor, Tensor, Tensor]:
        """An element has two peaks where it is pulled towards the lossy phases."""
        fresh, total = self._best_response(pull)
        now = (pull.conj() * self.coefficients(variables, pull.shape[-1])).real.sum(-1)
        return variables, fresh, total[..., 0] - now > gain

    def violations(self, theta: Tensor) -> dict[str, Tensor]:
        size = theta.abs()
        # A coefficient of zero has no phase, and is on the surface if the least amplitude is zero.
        distance = (size - self._amplitude(theta.angle())).abs().minimum(size + self.model.minimum)
        return {"modulus": size - 1, "amplitude": distance}


def _relative(variables: Tensor) -> Tensor:
    """The phases φ (..., N) of θ."""
    return variables[..., -1:] - variables[..., :-1]
