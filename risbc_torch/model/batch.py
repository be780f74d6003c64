"""One chunk of realizations in the scale-free form that methods work on."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.channels import Channels
from risbc_torch.numerics.draws import fingerprint
from risbc_torch.numerics.tensors import abs2, choose, norm2
from risbc_torch.problems.base import Problem, per_user


class Links(NamedTuple):
    """F (B, N, M), g (B, K, N) and d (B, K, M), with h_k = d_k + F_k x and F_k = Fᴴ Diag(g_k)."""

    f: Tensor
    g: Tensor
    d: Tensor

    def effective(self, x: Tensor) -> Tensor:
        """The rows h_k, (B, K, M), for the paper's x = conj(θ) of shape (B, N)."""
        return self.d + ((self.g * x[:, None]).conj_physical() @ self.f).conj()

    def adjoint(self, rows: Tensor) -> Tensor:
        """F_kᴴ v_k for each user, (B, K, N), from rows v_k of shape (B, K, M)."""
        return self.g.conj() * (rows @ self.f.mT)

    def to(self, dtype: torch.dtype) -> "Links":
        """The links in another precision."""
        return Links(self.f.to(dtype), self.g.to(dtype), self.d.to(dtype))


@dataclass(frozen=True, eq=False)
class Batch:
    """Finite channels, whitened to unit noise and unit total power and then normalized.

    F has unit Frobenius norm, and each user's links are scaled so that ‖d_k‖² + ‖F_k‖²_F = 1 (or
    are zero): ‖h_k‖² is 1 on average over random phases. The whitened channel is √snr_k · h_k.

    Attributes:
        links: the normalized links, complex128. An absent direct link is zero.
        snr: (B, K) float64.
        weights, min_sinr: (K,) float64, with defaults filled in.
        channels: the channels in physical units.
        start: the user's warm start as x = conj(θ), (B, N), or None.
        history: whether the user asked for traces.
    """

    links: Links
    snr: Tensor
    weights: Tensor
    min_sinr: Tensor
    problem: Problem
    channels: Channels
    start: Tensor | None = None
    history: bool = False

    def whitened(self, x: Tensor) -> Tensor:
        """Effective channels (B, K, M) for which noise and total power are 1."""
        return self.snr.sqrt()[..., None] * self.links.effective(x.to(torch.complex128))

    def keys(self, seed: int) -> Tensor:
        """One key for `numerics.draws` per realization, (B,), from its content and `seed`.

        Position in the batch plays no part, so a draw is the same in every chunking.
        """
        return fingerprint([self.links.f[:, :4, 0], self.links.g[:, 0, :8]], seed)


def finite_realizations(channels: Channels) -> Tensor:
    """Which realizations are free of NaN and infinity, (B,)."""
    links = [channels.bs_ris, channels.ris_user, channels.direct]
    # A sum is finite only if all its terms are, and costs one pass with no temporary.
    return torch.stack([link.sum((1, 2)) for link in links if link is not None]).isfinite().all(0)


def zero_invalid(channels: Channels, valid: Tensor) -> Channels:
    """Zeros in place of the realizations that are not `valid`, which could crash a solver."""
    if valid.all():
        return channels
    links = (channels.bs_ris, channels.ris_user, channels.direct)
    return Channels(*choose(valid, links, [channels.bs_ris.new_zeros(())] * 3))


def prepare(
    channels: Channels, problem: Problem, start: Tensor | None = None, history: bool = False
) -> Batch:
    """Whiten and normalize finite `channels`."""
    _, antennas, users = channels.sizes
    noise, weights, demands = (
        per_user(problem, name, users, channels.device) for name in ("noise", "weights", "min_sinr")
    )
    f, g = (link.to(torch.complex128) for link in (channels.bs_ris, channels.ris_user))
    if channels.direct is None:
        d = g.new_zeros(len(channels), users, antennas)
    else:
        d = channels.direct.to(torch.complex128)
    row_gain = norm2(f)
    f_norm = row_gain.sum(-1).sqrt()[:, None, None]
    gain = norm2(d) + (abs2(g) * row_gain[:, None]).sum(-1)
    scale = torch.where(gain > 0, gain.rsqrt(), 0)[..., None]
    planes = (
        torch.view_as_real(f.resolve_conj()) * torch.where(f_norm > 0, 1 / f_norm, 0)[..., None]
    )
    links = Links(torch.view_as_complex(planes.contiguous()), g * (f_norm * scale), d * scale)
    snr = gain * (problem.power / noise)
    return Batch(links, snr, weights, demands, problem, channels, start, history)
