"""|θ| ≤ 1, the paper's surface.

Few optima have an element inside the circle, so a search starts with the phases alone. Where one
is pulled inwards it goes on with N more variables α, and |x_l| = cos α_l.
"""

import torch
from torch import Tensor

from risbc_torch.model.channel_map import extend
from risbc_torch.numerics.tensors import clip_to_disc, phasors
from risbc_torch.surfaces.base import stiffness
from risbc_torch.surfaces.circle import Circle

# The angles α at which elements start: all of them, and those that are pulled inwards.
LEAST_ANGLE, FIRST_ANGLE = 0.02, 0.3


class Disc(Circle):
    """Elements that may also absorb."""

    _kernel = "disc"
    free_modulus = True

    def nearest(self, x: Tensor) -> Tensor:
        return clip_to_disc(x)

    def coefficients(self, variables: Tensor, length: int) -> Tensor:
        x, angles = phasors(variables[..., :length]), variables[..., length:]
        return x * extend(angles.cos()) if angles.shape[-1] else x

    def slopes(self, variables: Tensor, x: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        phases, angles = variables[..., : x.shape[-1]], variables[..., x.shape[-1] :]
        if not angles.shape[-1]:
            return super().slopes(variables, x, pull)
        force = pull.conj() * phasors(phases)
        gradient = [force.imag * extend(angles.cos()), force.real[..., :-1] * angles.sin()]
        curvature = stiffness(force)
        return torch.cat(gradient, -1), torch.cat([curvature, curvature[..., :-1]], -1)

    def reopen(self, variables: Tensor, pull: Tensor, gain: float) -> tuple[Tensor, Tensor, Tensor]:
        if variables.shape[-1] > pull.shape[-1]:
            return super().reopen(variables, pull, gain)
        inward = (pull.conj() * phasors(variables)).real[..., :-1] < -gain
        angles = inward.to(variables.dtype) * FIRST_ANGLE + LEAST_ANGLE
        kept, fresh = (torch.cat([variables, tail], -1) for tail in (0 * angles, angles))
        return kept, fresh, inward.any(-1)

    def violations(self, theta: Tensor) -> dict[str, Tensor]:
        return {"modulus": theta.abs() - 1}
