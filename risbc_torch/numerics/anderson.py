"""Anderson acceleration of a fixed-point iteration that descends on a merit function."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import tiny

_RIDGE = 1e-4
_LONGEST_LEAP = 30.0


class Memory(NamedTuple):
    """The recent past of each row, as real vectors.

    Attributes:
        image, residual: (B, 1, n), of the last step.
        image_changes, residual_changes: (B, depth, n), rings in which `slot` is written next.
        merit: (B, 1, 1), of the last point.
        age: (B, 1, 1), steps since the memory was last cleared.
    """

    image: Tensor
    residual: Tensor
    image_changes: Tensor
    residual_changes: Tensor
    merit: Tensor
    age: Tensor
    slot: int = 0


def empty_memory(point: Tensor, depth: int) -> Memory:
    """A memory of `depth` steps for complex points (B, n). Depth 0 turns acceleration off."""
    row = torch.zeros_like(_planes(point))
    changes, scalar = row.new_zeros(len(row), depth, row.shape[-1]), row.new_zeros(len(row), 1, 1)
    return Memory(row, row, changes, changes, scalar, scalar)


def _planes(vector: Tensor) -> Tensor:
    return torch.view_as_real(vector).flatten(1)[:, None]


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
    depth = memory.image_changes.shape[1]
    if not depth:
        return image, memory
    image, residual, merit = _planes(image), _planes(residual), merit[:, None, None]
    noise = 32 * torch.finfo(merit.dtype).eps
    rejected = ~(merit - memory.merit <= noise * merit.abs()) & (memory.age > 1)
    slot = memory.slot
    images, residuals = memory.image_changes.clone(), memory.residual_changes.clone()
    torch.sub(image, memory.image, out=images[:, slot : slot + 1])
    torch.sub(residual, memory.residual, out=residuals[:, slot : slot + 1])

    known = torch.arange(slot, slot - depth, -1, device=image.device) % depth < memory.age
    normal = (residuals @ residuals.mT) * (known & known.mT)
    normal.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE).add_(tiny(normal) ** 0.75)
    target = (residual @ residuals.mT) * known
    leap = torch.linalg.solve_ex(normal, target.mT).result.mT @ images
    # Extrapolation heads for any fixed point. A step against the residual is heading for a saddle,
    # and the opposite leap leaves that saddle quickly.
    square = residual.square().sum(-1, keepdim=True)
    sign = (leap * residual).sum(-1, keepdim=True).sub_(square).sign_()
    room = (_LONGEST_LEAP**2 * square / leap.square().sum(-1, keepdim=True)).sqrt_()
    ahead = torch.addcmul(image, leap, sign * room.nan_to_num_(0).clamp_(max=1))
    point = torch.where(rejected, memory.image, ahead)
    age = (memory.age + 1).masked_fill_(rejected, 0)
    following = torch.view_as_complex(point.view(len(point), -1, 2))
    return following, Memory(image, residual, images, residuals, merit, age, (slot + 1) % depth)
