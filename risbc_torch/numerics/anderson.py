"""Anderson acceleration of a fixed-point iteration that descends on a merit function."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbc_torch.numerics.linalg import solve
from risbc_torch.numerics.tensors import tiny

_RIDGE = 1e-4
_LONGEST_STEP = 30.0


class Memory(NamedTuple):
    """The recent past of each row, as real vectors.

    Attributes:
        past: (B, 1 + depth, 2n). Row 0 holds the last image and residual side by side, and the
            others their changes from step to step, newest first.
        gram: (B, depth, depth), the inner products of the residuals' changes.
        merit: (B, 1, 1), of the last point.
        age: (B, 1, 1), steps since the memory was last cleared.
    """

    past: Tensor
    gram: Tensor
    merit: Tensor
    age: Tensor

    @property
    def depth(self) -> int:
        """How many steps it looks back."""
        return self.past.shape[1] - 1

    def cleared(self) -> "Memory":
        """The memory for a map that has changed."""
        return self._replace(age=torch.zeros_like(self.age))


def empty_memory(point: Tensor, depth: int) -> Memory:
    """A memory of `depth` steps for complex points (B, n). Depth 0 turns acceleration off."""
    past = point.real.new_zeros(len(point), 1 + depth, 4 * point.shape[1])
    scalar = past.new_zeros(len(point), 1, 1)
    return Memory(past, past.new_zeros(len(point), depth, depth), scalar, scalar)


def accelerate(
    memory: Memory, image: Tensor, residual: Tensor, merit: Tensor
) -> tuple[Tensor, Memory]:
    """The next point to evaluate, and the new memory.

    An extrapolated point that raised the merit is dropped for the plain step it replaced.

    Args:
        memory: from the last call.
        image: the map's value at the present point, complex (B, n).
        residual: the image less the point, in any fixed diagonal scaling.
        merit: (B,), a value at the present point that plain steps lower.
    """
    if not memory.depth:
        return image, memory
    count, last = len(image), memory.past[:, :1]
    now = torch.view_as_real(torch.cat([image, residual], 1)).view_as(last)
    past = torch.cat([now, now - last, memory.past[:, 1:-1]], 1)
    images, residuals = past.chunk(2, 2)
    image, residual = now.chunk(2, 2)

    products = torch.bmm(residuals[:, :2], residuals.mT)
    square, target, newest = products[:, :1, :1], products[:, 0, 1:, None], products[:, 1, 1:]
    gram = pad(memory.gram, (1, -1, 1, -1))
    gram[:, 0] = gram[:, :, 0] = newest
    # A zero row in the normal equations gives a change from before the clearing no weight.
    known = torch.arange(memory.depth, device=past.device)[:, None] < memory.age
    normal = gram * known
    normal.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE).add_(tiny(normal) ** 0.75)
    mix = solve(normal, target * known)
    step = (mix * images[:, 1:]).sum(1, keepdim=True)
    # Extrapolation heads for any fixed point. A step against the residual is heading for a saddle,
    # and the opposite step leaves that saddle quickly.
    slope = (step * residual).sum(-1, keepdim=True).sub_(square)
    length = torch.linalg.vector_norm(step, dim=-1, keepdim=True)
    share = square.sqrt().mul_(_LONGEST_STEP).div_(length).nan_to_num_(0).clamp_(max=1)
    ahead = torch.addcmul(image, step, share.copysign_(slope))

    merit, noise = merit.view(count, 1, 1), 32 * torch.finfo(merit.dtype).eps
    kept = (merit <= torch.add(memory.merit, merit.abs(), alpha=noise)) | (memory.age <= 1)
    point = torch.where(kept, ahead, last[..., : image.shape[2]])
    following = torch.view_as_complex(point.view(count, -1, 2))
    return following, Memory(past, gram, merit, (memory.age + 1).mul_(kept))
