"""Products with E_k = [F_k, d_k], the channels of the extended form (see `starts`).

Points have the axes (B, S, R, N + 1). The S starts share each product with F. Each has R columns,
with rows of at most unit norm: R = 1 is the model itself, and R > 1 is its relaxation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.batch import Batch, Links
from risbc_torch.model.channels import Sizes
from risbc_torch.numerics.tensors import abs2, norm2


class Surface(NamedTuple):
    """The constant data of the iteration. F and g end in a zero element, to line up with x."""

    f: Tensor  # (B, N + 1, M)
    g_conj: Tensor  # (B, 1, 1, K, N + 1)
    d_conj: Tensor  # (B, 1, 1, K, M)
    snr: Tensor  # (B, 1, K), float64
    size: Tensor  # each column's norm as a share of their sum, (B, 1, 1, N + 1)
    root_size: Tensor  # its root, for each real and imaginary part, (B, 1, 1, 1, 2·(N + 1))

    @property
    def links(self) -> Links:
        """The links without the zero element."""
        g, d = self.g_conj[:, 0, 0, :, :-1], self.d_conj[:, 0, 0]
        return Links(self.f[:, :-1], g.conj_physical(), d.conj_physical())

    def rows(self, x: Tensor) -> Tensor:
        """The rows h_kᴴ of h_k = E_k x, (B, S, R, K, M)."""
        theta = x.conj_physical()[..., None, :]
        weighted = self.g_conj * theta
        reflected = (weighted.flatten(1, 3) @ self.f).unflatten(1, weighted.shape[1:4])
        return reflected.addcmul_(self.d_conj, theta[..., -1:])

    def terms(self, h: Tensor) -> Tensor:
        """E_jᴴ h_k for channels (B, S, R, K, M), as (B, S, K·K, R·(N + 1)) with j the slow axis."""
        h = h.transpose(2, 3)
        reflected = (h.flatten(1, 3) @ self.f.mT).unflatten(1, h.shape[1:4])
        terms = self.g_conj[:, :, 0, :, None, None] * reflected[:, :, None]
        direct = self.d_conj[:, 0, 0] @ h.flatten(1, 3).mT
        terms[..., -1] = direct.unflatten(2, h.shape[1:4]).transpose(1, 2)
        return terms.flatten(4).flatten(2, 3)


def iteration_footprint(sizes: Sizes, columns: int) -> int:
    """Peak working memory per realization, in bytes, with S·R = `columns`."""
    n, m, k = sizes
    return 48 * (n + 1) * m + 16 * columns * ((5 * k * k + 12) * (n + 1) + 4 * k * m + 2 * k**4)


def surface_of(batch: Batch, dtype: torch.dtype) -> Surface:
    """The batch's links in the given precision."""
    f, g, d = batch.links
    padded = f.new_empty(f.shape[0], f.shape[1] + 1, f.shape[2], dtype=dtype)
    padded[:, :-1], padded[:, -1] = f, 0
    g, d = torch.nn.functional.pad(g.to(dtype), (0, 1)), d.to(dtype)
    squares = abs2(g).sum(1) * norm2(padded)
    squares[:, -1] = norm2(d).sum(1)
    size = squares.sqrt()
    size = size + 1e-4 * size.mean(1, keepdim=True) + 1e-12
    size = size / size.sum(1, keepdim=True)
    g, d = g.conj_physical()[:, None, None], d.conj_physical()[:, None, None]
    root_size = size.sqrt()[..., None].expand(-1, -1, 2).flatten(1)[:, None, None, None]
    return Surface(padded, g, d, batch.snr[:, None], size[:, None, None], root_size)
