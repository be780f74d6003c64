"""Anderson acceleration of a fixed-point iteration that descends on a merit function.

Sources: Walker and Ni, "Anderson acceleration for fixed-point iterations". The guard by a merit is
that of Zhang, Peng, Ouyang and Deng, "Accelerating ADMM for efficient simulation and optimization".
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbc_torch.numerics.linalg import solve
from risbc_torch.numerics.tensors import tiny

# Successive residuals are nearly parallel, and single precision squares their condition number.
RIDGE = 1e-4
# An extrapolation goes at most this many plain steps far.
LONGEST_STEP = 30.0
# A merit that rises by up to so many rounding errors has not risen.
MERIT_ROUNDING = 32


class Memory(NamedTuple):
    """The recent past of each row, as real vectors.

    Attributes:
        past: (B, 1 + depth, 2n). Row 0 holds the last image and residual side by side, and the
            others their changes from step to step, newest first.
        merit: (B, 1, 1), of the last point.
        known: (B, 2 + depth, 1) bool. Entry i holds from i steps after a clearing on.
    """

    past: Tensor
    merit: Tensor
    known: Tensor

    @property
    def depth(self) -> int:
        """How many steps it looks back."""
        return self.past.shape[1] - 1

    def residual_norm(self) -> Tensor:
        """The length (B,) of the last residual."""
        return torch.linalg.vector_norm(self.past[:, 0].chunk(2, 1)[1], dim=1)

    def cleared(self) -> "Memory":
        """The memory for a map that has changed."""
        return self._replace(known=_older(torch.zeros_like(self.known)))


def _older(known: Tensor) -> Tensor:
    return pad(known, (0, 0, 1, -1), value=True)


def empty_memory(point: Tensor, depth: int) -> Memory:
    """A memory of `depth` steps for complex points (B, n). Depth 0 turns acceleration off."""
    past = point.real.new_zeros(len(point), 1 + depth, 4 * point.shape[1])
    known = past.new_zeros(len(point), 2 + depth, 1, dtype=torch.bool)
    return Memory(past, past.new_zeros(len(point), 1, 1), _older(known))


def accelerate(memory: Memory, pair: Tensor, merit: Tensor) -> tuple[Tensor, Memory]:
    """The next point to evaluate, and the new memory.

    An extrapolated point that raised the merit is dropped for the plain step it replaced.

    Args:
        memory: from the last call.
        pair: complex (B, 2, n). The map's value at the present point; and that image less the
            point, in any fixed diagonal scaling.
        merit: (B,), a value at the present point that plain steps lower.
    """
    count, last = len(pair), memory.past[:, :1]
    now = torch.view_as_real(pair).view_as(last)
    if not memory.depth:
        return pair[:, 0], memory._replace(past=now)
    past = torch.cat([now, now - last, memory.past[:, 1:-1]], 1)
    images, residuals = past.chunk(2, 2)
    image, residual = now.chunk(2, 2)

    # A zero row in the normal equations gives a change from before the clearing no weight.
    gram = torch.bmm(residuals, residuals.mT).mul_(memory.known[:, :-1])
    diagonal, square = gram.diagonal(dim1=1, dim2=2), gram[:, :1, :1]
    torch.add(tiny(gram) ** 0.75, diagonal, alpha=1 + RIDGE, out=diagonal)
    step = torch.bmm(solve(gram[:, 1:, 1:], gram[:, 1:, :1]).mT, images[:, 1:])
    # Extrapolation heads for any fixed point. A step against the residual is heading for a saddle,
    # and the opposite step leaves that saddle quickly.
    slope = torch.baddbmm(square, step, residual.mT, beta=-1 / (1 + RIDGE))
    length = torch.linalg.vector_norm(step, dim=-1, keepdim=True)
    share = square.sqrt().div_(length).clamp_(max=1 / LONGEST_STEP).copysign_(slope)
    ahead = torch.addcmul(image, step, share, value=LONGEST_STEP)

    merit, noise = merit.view(count, 1, 1), MERIT_ROUNDING * torch.finfo(merit.dtype).eps
    # The first two points after a clearing are plain steps.
    risen = (merit > torch.add(memory.merit, merit.abs(), alpha=noise)) & memory.known[:, 2:3]
    point = torch.where(risen, last[..., : image.shape[2]], ahead)
    known = _older(memory.known.masked_fill(risen, False))
    return torch.view_as_complex(point.view(count, -1, 2)), Memory(past, merit, known)
