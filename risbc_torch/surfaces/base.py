"""What a method may ask of a surface. The answers given here are those for |θ| = 1.

Coefficients are x = conj(θ). A search's variables start with the L = N + 1 phases of the extended
x, and its pull p on them says that the loss falls by Re pᴴδx.
"""

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import abs2, phase, phasors

# Each element's curvature is raised by this share of the mean.
STIFFNESS_FLOOR = 0.3


def stiffness(force: Tensor) -> Tensor:
    """The curvature in each phase. An element alone sees a cosine as high as its force."""
    size = abs2(force).sqrt_()
    return size.add_(STIFFNESS_FLOOR * size.mean(-1, keepdim=True) + 1e-12)


class Surface:
    """Elements that reflect fully, at any phase."""

    free_modulus = False
    # Whether the allowed amplitude is the same at every phase.
    even = True
    # The number of phases that an element can take, if they are not continuous.
    levels: int | None = None

    def at(self, phases: Tensor) -> Tensor:
        """The allowed coefficients of full modulus that are nearest in phase."""
        return phasors(phases)

    def nearest(self, x: Tensor) -> Tensor:
        """The nearest allowed coefficients."""
        return phase(x)

    def continuous(self) -> "Surface":
        """The surface without a grid."""
        return self

    def variables(self, x: Tensor) -> Tensor:
        """A search's first variables, for an extended x (..., L) that may be off the surface."""
        return x.angle()

    def coefficients(self, variables: Tensor, length: int) -> Tensor:
        """The extended x (..., L) of a search's variables, where L is `length`."""
        return phasors(variables)

    def slopes(self, variables: Tensor, x: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's gradient in the variables, and a guess of its Hessian's diagonal."""
        force = pull.conj() * x
        return force.imag, stiffness(force)

    def reopen(self, variables: Tensor, pull: Tensor, gain: float) -> tuple[Tensor, Tensor, Tensor]:
        """Where a search has ended: its variables, others to go on from, and whether to (B, S).

        Go on where an element could lower the loss by `gain` in a way that no gradient shows.
        """
        return variables, variables, torch.zeros_like(variables[..., 0], dtype=torch.bool)

    def violations(self, theta: Tensor) -> dict[str, Tensor]:
        """By name, how far each element is outside each constraint; at most 0 inside."""
        return {"modulus": theta.abs() - 1, "unit_modulus": (theta.abs() - 1).abs()}
