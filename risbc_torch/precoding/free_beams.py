"""Any J beams for K rows, in variables whose nulls follow the channels.

Beam j is a mix C_j of the K unit beams of regularized zero forcing, as in Peel, Hochwald and
Swindlehurst, "A vector-perturbation technique for near-capacity multiantenna multiuser
communication, part I" (2005). Those span all useful beams, and they turn with the channels. So a
search can move the surface without breaking a null, which plain beams would at high SNR.

The variables are the real and imaginary parts of C (J, K), J levels that share out the power as in
`duality`, and u: a share 1 / cosh² u of the cap is spent.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.linalg import solve

# The bounds of the ridge, relative to a row's gain: dependent rows stay invertible, and a row
# without power keeps a beam.
LEAST_RIDGE, MOST_RIDGE = 1e-11, 1e6
# Under a root, so that a zero vector has a finite gradient.
_FLOOR = 1e-100


class Beams(NamedTuple):
    """Beams, and what they are made of."""

    received: Tensor  # |h_kᴴw_j|², (..., K, J)
    spent: Tensor  # the share of the cap, (...)
    precoders: Tensor  # (..., J, M)
    basis: Tensor  # the unit beams that are mixed, (..., K, M)
    amplitudes: Tensor  # the factor on each mix, (..., J)


def pack(mixes: Tensor, levels: Tensor, u: Tensor) -> Tensor:
    """The variables of mixes (..., J, K), levels (..., J) and u (..., 1), which broadcast."""
    parts = [torch.view_as_real(mixes).flatten(-3), levels, u]
    shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, -1) for part in parts], -1)


def unpack(variables: Tensor, rows: int) -> tuple[Tensor, Tensor, Tensor]:
    """The inverse of `pack`, in double precision."""
    streams = (variables.shape[-1] - 1) // (2 * rows + 1)
    parts, levels, u = variables.double().split([2 * streams * rows, streams, 1], -1)
    return torch.view_as_complex(parts.unflatten(-1, (streams, rows, 2)).contiguous()), levels, u


def beams(h: Tensor, variables: Tensor) -> Beams:
    """The beams of the variables, for whitened rows h (..., K, M). Differentiable in both."""
    rows = h.shape[-2]
    mixes, levels, u = unpack(variables, rows)
    raw, spent = levels.sinh().square(), u.cosh() ** -2
    powers = raw * (spent / (raw.sum(-1, keepdim=True) + _FLOOR))
    # A row is spared as much as its own beam has power, and one without a beam as an average one.
    streams = powers.shape[-1]
    care = powers[..., :rows]
    if streams < rows:
        care = torch.cat([care, (spent / streams).expand(*care.shape[:-1], rows - streams)], -1)
    gram = h @ h.mH
    gains = gram.diagonal(dim1=-2, dim2=-1).real + _FLOOR
    ridge = gains * (LEAST_RIDGE + 1 / (care * gains + 1 / MOST_RIDGE))
    basis = solve(gram + torch.diag_embed(ridge), h)
    basis = basis * _inverse_norm(basis)[..., None]
    directions = mixes @ basis
    amplitudes = (powers + _FLOOR).sqrt() * _inverse_norm(directions)
    precoders = directions * amplitudes[..., None]
    received = torch.view_as_real(h @ precoders.mH).square().sum(-1)
    return Beams(received, spent[..., 0], precoders, basis, amplitudes)


def _inverse_norm(z: Tensor) -> Tensor:
    return (torch.view_as_real(z).square().sum((-2, -1)) + _FLOOR**2).rsqrt()
