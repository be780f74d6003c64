"""Gauss-Newton steps that make the effective channels orthogonal to rounding.

With cosine c between two channels, MRT caps the SINR at 1/c². The paper's SINR scenario runs near
160 dB, so an iterate with c = 1e-5 would lose 60 dB.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.channel_map import ChannelMap, extend
from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.linalg import solve
from risbc_torch.numerics.tensors import (
    abs2,
    choose,
    clip_to_disc,
    phase,
    put,
    take,
)
from risbc_torch.search.orthogonality.constraints import ORTHOGONAL_COSINE, largest_cosine, normals

TARGET_COSINE = 1e-13
MAX_STEPS = 20
LONGEST_MOVE = 0.5
# A modulus moves freely once 1 − |x|² is past 1 / FREEDOM_SLOPE. A second try starts at INSIDE.
FREEDOM_SLOPE, INSIDE = 100, 0.995


class Point(NamedTuple):
    """A surface x (B, N), its effective channels (B, K, M) and their largest cosine (B,)."""

    x: Tensor
    effective: Tensor
    cosine: Tensor


def _point(links: ChannelMap, x: Tensor) -> Point:
    effective = links.effective(extend(x))
    return Point(x, effective, largest_cosine(effective))


def polish(links: ChannelMap, x: Tensor, on_circle: bool = False) -> Point:
    """A point near `x`, with |x| ≤ 1, whose channels are orthogonal; `x` if none is found.

    `links` are complex128.
    """
    x = x.to(torch.complex128)
    start = _point(links, phase(x) if on_circle else clip_to_disc(x))
    if start.effective.shape[1] == 1:
        return start
    point = _descend(links, start, on_circle)
    rows = (point.cosine > ORTHOGONAL_COSINE).nonzero()[:, 0]
    if rows.shape[0] and not on_circle:
        # Turning phases was not enough. Just inside the disc, the moduli can move as well.
        some = take(links, rows)
        point = put(point, rows, _descend(some, _point(some, INSIDE * start.x[rows]), False))
    return choose(point.cosine <= ORTHOGONAL_COSINE, point, start)


def _descend(links: ChannelMap, start: Point, on_circle: bool) -> Point:
    solver = Iteration[ChannelMap, Point](
        step=lambda links, point: _step(links, point, on_circle),
        error=lambda _, point: point.cosine,
        tolerance=TARGET_COSINE,
        max_iterations=MAX_STEPS,
        check_every=2,
    )
    return iterate(solver, links, start).state


def _step(links: ChannelMap, point: Point, on_circle: bool) -> Point:
    """The shortest move that zeroes the linearized products; on the circle, along it only."""
    x, h, _ = point
    direction = phase(x)
    # Row r holds the slopes of real constraint r: along the radius, and as imaginary part across.
    slopes = normals(links.cross(h[:, None])[:, 0, ..., :-1]) * direction.conj()[:, None]
    freedom = (FREEDOM_SLOPE * (1 - abs2(x))).clamp(0, 1)
    mobility = torch.stack([freedom, torch.ones_like(freedom)], -1).flatten(1)[:, None]
    jacobian = torch.view_as_real(slopes).flatten(2)
    moves = jacobian * mobility
    normal = moves @ jacobian.mT
    diagonal = normal.diagonal(dim1=1, dim2=2)
    diagonal += 1e-14 * diagonal.amax(-1, keepdim=True) + 1e-200
    residual = normals((h.conj() @ h.mT).triu()[..., None]).real
    multipliers = solve(normal, residual)
    move = (multipliers.mT @ moves).nan_to_num(0, 0, 0)
    move = move / (move.abs().amax(-1, keepdim=True) / LONGEST_MOVE).clamp(min=1)
    x = x - direction * torch.view_as_complex(move.reshape(*x.shape, 2))
    return _point(links, phase(x) if on_circle else clip_to_disc(x))
