"""Gauss-Newton steps that make the effective channels orthogonal to rounding.

With cosine c between two channels, MRT caps the SINR at 1/c². The paper's SINR scenario runs near
160 dB, so an iterate with c = 1e-5 would lose 60 dB.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.batch import Links
from risbc_torch.model.channels import Sizes
from risbc_torch.model.errors import InputError
from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.tensors import (
    abs2,
    choose,
    clip_to_disc,
    phase,
    put,
    take,
    tiny,
    unit_rows,
)

# Channels count as orthogonal when no pair has a larger cosine.
ORTHOGONAL_COSINE = 1e-10
_TARGET_COSINE = 1e-13
_MAX_STEPS = 20
_LONGEST_MOVE = 0.5


def require_room(method: str, sizes: Sizes) -> None:
    """Refuse more users than can have orthogonal channels."""
    if sizes.users > sizes.antennas:
        raise InputError(
            f"The method {method} needs K ≤ M: {sizes.users} users cannot have orthogonal channels "
            f"with M = {sizes.antennas}. Select fewer users, or use joint with SumRate."
        )


def user_pairs(users: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The indices j < k of all pairs of users."""
    first, second = torch.triu_indices(users, users, 1, device=device)
    return first, second


def largest_cosine(effective: Tensor) -> Tensor:
    """max over pairs of |h_jᴴh_k| / (‖h_j‖‖h_k‖), shape (B,); 0 for a zero channel."""
    rows = unit_rows(effective)
    return abs2(rows.conj() @ rows.mT).triu(1).amax((-2, -1)).sqrt()


def is_orthogonal(effective: Tensor) -> Tensor:
    """Whether all pairs of rows (B, K, M) are orthogonal, shape (B,)."""
    return largest_cosine(effective) <= ORTHOGONAL_COSINE


class Point(NamedTuple):
    """A surface x (B, N), its effective channels (B, K, M) and their largest cosine (B,)."""

    x: Tensor
    effective: Tensor
    cosine: Tensor


def _point(links: Links, x: Tensor) -> Point:
    effective = links.effective(x)
    return Point(x, effective, largest_cosine(effective))


def polish(links: Links, x: Tensor, *, unit_modulus: bool = False) -> Point:
    """A point near `x`, with |x| ≤ 1, whose channels are orthogonal; `x` if none is found.

    `links` are complex128.
    """
    x = x.to(torch.complex128)
    start = _point(links, phase(x) if unit_modulus else clip_to_disc(x))
    if links.g.shape[1] == 1:
        return start
    point = _descend(links, start, unit_modulus)
    rows = (point.cosine > ORTHOGONAL_COSINE).nonzero()[:, 0]
    if rows.shape[0] and not unit_modulus:
        # Turning phases was not enough. Just inside the disc, the moduli can move as well.
        some = take(links, rows)
        point = put(point, rows, _descend(some, _point(some, 0.995 * start.x[rows]), False))
    return choose(point.cosine <= ORTHOGONAL_COSINE, point, start)


def _descend(links: Links, start: Point, unit_modulus: bool) -> Point:
    solver = Iteration[Links, Point](
        step=lambda links, point: _step(links, point, unit_modulus),
        error=lambda _, point: point.cosine,
        tolerance=_TARGET_COSINE,
        max_iterations=_MAX_STEPS,
        check_every=2,
    )
    return iterate(solver, links, start).state


def _step(links: Links, point: Point, unit_modulus: bool) -> Point:
    """The shortest move that zeroes the linearized products; on the circle, along it only."""
    x, h, _ = point
    j, k = user_pairs(h.shape[1], h.device)
    direction = phase(x)
    reflected, turned = h @ links.f.mT, (links.g * direction[:, None]).conj_physical()
    u, w = turned[:, j] * reflected[:, k], turned[:, k] * reflected[:, j]
    # Row r holds the slopes of real constraint r: along the radius, and as imaginary part across.
    slopes = torch.cat([u + w, 1j * (w - u)], 1)
    freedom = (100 * (1 - abs2(x))).clamp(0, 1)
    mobility = torch.stack([freedom, torch.ones_like(freedom)], -1).flatten(1)[:, None]
    jacobian = torch.view_as_real(slopes).flatten(2)
    moves = jacobian * mobility
    normal = moves @ jacobian.mT
    diagonal = normal.diagonal(dim1=1, dim2=2)
    diagonal += 1e-14 * diagonal.amax(-1, keepdim=True) + 1e-200
    products = (h[:, j].conj() * h[:, k]).sum(-1)
    residual = torch.cat([products.real, products.imag], 1)
    multipliers = torch.linalg.solve_ex(normal, residual[..., None]).result
    move = (multipliers.mT @ moves).nan_to_num(0, 0, 0)
    move = move / (move.abs().amax(-1, keepdim=True) / _LONGEST_MOVE).clamp(min=1)
    x = x - direction * torch.view_as_complex(move.reshape(*x.shape, 2))
    return _point(links, phase(x) if unit_modulus else clip_to_disc(x))


def lagrangian_gradient(x: Tensor, gradient: Tensor, u: Tensor, w: Tensor) -> Tensor:
    """gradient − Σ (ν̄u + νw), (B, N), for the ν that leave least along the moves open to x.

    For each pair j < k of users, u = F_jᴴh_k and w = F_kᴴh_j, both of shape (B, pairs, N).
    """
    normals = torch.cat([u + w, 1j * (w - u)], 1)
    inside = abs2(x) < 0.999
    turned = torch.cat([normals, gradient[:, None]], 1) * phase(x).conj()[:, None]
    rows = torch.cat([turned.real * inside[:, None], turned.imag], -1)
    products = rows[:, :-1] @ rows.mT
    matrix, ridge = products[..., :-1], 16 * torch.finfo(rows.dtype).eps
    matrix.diagonal(dim1=1, dim2=2).mul_(1 + ridge).add_(tiny(rows) ** 0.5)
    multipliers = torch.linalg.solve_ex(matrix, products[..., -1:]).result.nan_to_num(0, 0, 0)
    return gradient - (multipliers * normals).sum(1)
