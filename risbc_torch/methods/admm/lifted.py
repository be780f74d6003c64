"""Two users' links with the direct link as one more element, and starts aligned with each user.

Only the direct link fixes the common phase of x, and ADMM crawls along that direction. With a
unit-modulus coefficient of its own, divided out at the end, the direct link turns instead.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbc_torch.model.batch import Links
from risbc_torch.numerics.tensors import abs2, norm2, phase, tiny
from risbc_torch.search.starts import jitter


class Lifted(NamedTuple):
    """The maps E_k = [F_k, d_k], so that h_k = E_k x for an x of length N + 1.

    Attributes:
        f: the conjugate of F with a zero row appended, (B, N + 1, M).
        g: with a zero appended, (B, 2, N + 1).
        d: (B, 2, M).
    """

    f: Tensor
    g: Tensor
    d: Tensor

    def images(self, x: Tensor) -> Tensor:
        """E_k x_k, (B, S, 2, M), for S points (B, S, 1, N + 1), or (B, S, 2, N + 1) by user."""
        reflected = (self.g[:, None] * x).flatten(1, 2) @ self.f
        return torch.addcmul(reflected.unflatten(1, (-1, 2)), self.d[:, None], x[..., -1:])

    def effective(self, x: Tensor) -> Tensor:
        """The rows h_k, (B, 2, M), for one point (B, N + 1)."""
        return self.images(x[:, None, None])[:, 0]

    def adjoint(self, rows: Tensor) -> Tensor:
        """E_kᴴ v_k for each user, (B, 2, N + 1), from rows (B, 2, M)."""
        rows = rows.conj_physical()
        result = (rows @ self.f.mT).mul_(self.g)
        result[..., -1] = (rows * self.d).sum(-1)
        return result.conj_physical_()

    def columns(self, scale: Tensor) -> Tensor:
        """The columns of both maps, (B, N + 1, 2, M), each times its `scale` (B, N + 1)."""
        result = self.f[:, :, None] * (self.g.mT * scale[..., None]).contiguous()[..., None]
        result[:, -1] = self.d * scale[:, -1:, None]
        return result

    def strengths(self) -> Tensor:
        """The squared norm of each column of each map, (B, 2, N + 1)."""
        result = abs2(self.g) * norm2(self.f)[:, None]
        result[..., -1] = norm2(self.d)
        return result


def lift(links: Links, dtype: torch.dtype) -> Lifted:
    """The lifted links in the given precision."""
    f, g, d = links.to(dtype)
    return Lifted(pad(f, (0, 0, 0, 1)).conj_physical_(), pad(g, (0, 1)), d)


def project(x: Tensor) -> Tensor:
    """The y-step: each element onto the unit disc, and the direct link's onto the circle."""
    size = abs2(x)
    size[..., :-1].clamp_(min=1)
    size[..., -1].clamp_(min=tiny(size))
    return x * size.rsqrt_()


def align(links: Lifted, x: Tensor) -> Tensor:
    """One step up each user's own gain, for points (B, 2, N + 1): MRT, then matched phases."""
    return phase(links.adjoint(links.images(x[:, None])[:, 0]))


def aligned_starts(links: Lifted, steps: int = 6) -> Tensor:
    """A point that favours each user, (B, 2, N + 1), from the beam of its strongest column."""
    strongest = links.strengths().argmax(-1, keepdim=True)
    x = torch.zeros_like(links.g).scatter_(-1, strongest, 1)
    for _ in range(steps):
        x = align(links, x)
    return jitter(x)


def separated(links: Lifted, aligned: Tensor) -> Tensor:
    """The aligned starts, turned until the other user is nearly orthogonal to the favoured one.

    From channels that are almost parallel, the first x-steps would shrink both alike and forget
    which user the start favoured. For a fixed beam the condition is linear in x, and reweighted
    least squares finds its multiplier.
    """
    x = aligned
    for _ in range(2):
        beams = links.images(x[:, None])[:, 0]
        own, other = links.adjoint(beams), links.adjoint(beams.flip(1)).flip(1)
        products, sizes = other.conj() * own, abs2(other)
        floor = 1e-3 * abs2(own).mean(-1, keepdim=True) + tiny(sizes)
        pull = own
        for _ in range(3):
            weights = (abs2(pull) + floor).rsqrt()
            total = (sizes * weights).sum(-1, keepdim=True).clamp(min=tiny(sizes))
            pull = own - other * ((products * weights).sum(-1, keepdim=True) / total)
        x = phase(pull)
    return x
