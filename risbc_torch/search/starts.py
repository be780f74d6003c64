"""Starting surfaces in extended form, where the direct link is element N + 1.

The direct link then has a unit-modulus coefficient of its own, which is divided out at the end.
That removes the slow direction of every problem here, the common phase of the surface.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from risbc_torch.model.batch import Batch, Links
from risbc_torch.model.errors import require_integer, require_positive
from risbc_torch.numerics.draws import phases, uniform
from risbc_torch.numerics.tensors import inner, norm2, phase, pick, unit_rows
from risbc_torch.search.method import Method

_MAX_STARTS = 1024
_JITTER = 0.2


@dataclass(frozen=True, kw_only=True)
class MultiStart(Method):
    """The options of a method that races several of the `starting_surfaces`."""

    starts: int | None = None
    max_iterations: int = 600
    tolerance: float
    seed: int = 0

    def __post_init__(self) -> None:
        if self.starts is not None:
            require_integer("starts", self.starts, 1, _MAX_STARTS)
        require_integer("max_iterations", self.max_iterations)
        require_positive("tolerance", self.tolerance)
        require_integer("seed", self.seed, 0)


def extend(x: Tensor) -> Tensor:
    """The extended form (..., N + 1) of the paper's x (..., N)."""
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def divide_out(x: Tensor) -> Tensor:
    """The paper's x (..., N) from the extended form (..., N + 1)."""
    return x[..., :-1] * phase(x[..., -1:]).conj()


def jitter(x: Tensor) -> Tensor:
    """`x` (..., L) with each phase turned a little, by a fixed pattern.

    From a real start on real-valued channels every iterate is real, and ends at a saddle point.
    """
    turns = uniform(torch.zeros(1, dtype=torch.int64, device=x.device), x.shape[-1])[0] - 0.5
    return x * (1j * _JITTER * turns).exp().to(x.dtype)


def aligned_surfaces(links: Links) -> Tensor:
    """For each user, phases that add up its paths along one strong beam, (B, K, N + 1).

    The beam is that of one round of alternating between phases and beam, begun at the user's
    direct link plus the path over the strongest element.
    """
    f, g, d = links

    def along(h: Tensor) -> Tensor:
        beam = unit_rows(h)
        return phase(torch.cat([links.adjoint(beam), inner(d, beam)[..., None]], -1))

    strongest = norm2(f).argmax(-1, keepdim=True)
    x = along(d + pick(f, strongest).conj() * pick(g.mT, strongest).mT)
    return along(d * x[..., -1:] + ((g * x[..., :-1]).conj_physical() @ f).conj())


def starting_surfaces(batch: Batch, links: Links, count: int, seed: int) -> Tensor:
    """(B, count, N + 1): one start aligned with each user, one between them all, then random ones.

    With fewer starts than users, no user gets one of its own.
    """
    aligned = jitter(aligned_surfaces(links))
    users, length = aligned.shape[1:]
    starts = [aligned] if count >= users else []
    spare = count - users if starts else count
    if spare > 0:
        # Each aligned start has a free common phase. Turn them to agree before adding them up.
        agreeing = aligned * phase(inner(aligned, aligned[:, :1]))[..., None]
        starts.append(phase(agreeing.sum(1, keepdim=True)))
    if spare > 1:
        starts.append(phases(batch.keys(seed), spare - 1, length).to(aligned.dtype))
    return torch.cat(starts, 1)


def favoured_users(count: int, users: int, device: torch.device) -> Tensor:
    """The user that each of the `starting_surfaces` is aligned with, as a (count, K) mask."""
    return torch.eye(count, users, dtype=torch.bool, device=device) & (count >= users)
