"""Surfaces whose phases are multiples of 2π / 2^bits: rounding, then one element at a time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.tensors import pick
from risbc_torch.precoding.loss import Loss, Prices
from risbc_torch.precoding.uplink import inverse_covariance, rates

_MAX_SWEEPS = 8


def round_to_grid(x: Tensor, bits: int) -> Tensor:
    """The nearest grid points, in complex128."""
    spacing = 2 * math.pi / 2**bits
    angle = (x.to(torch.complex128).angle() / spacing).round() * spacing
    return torch.complex(angle.cos(), angle.sin())


class _Data(NamedTuple):
    paths: Tensor
    prices: Prices | None


class _State(NamedTuple):
    x: Tensor
    moves: Tensor


def refine_on_grid(
    loss: Loss, paths: Tensor, x: Tensor, bits: int, prices: Prices | None
) -> Tensor:
    """Move each element to a neighbouring phase while that lowers the loss.

    Every candidate is judged with its own MMSE beams, so the precoders follow the surface.

    Args:
        paths: the cascade (B, N + 1, K, M), whitened and scaled by the roots of the uplink powers.
        x: points on the grid, (B, N).
    """
    steps = torch.tensor([0, 1] if bits == 1 else [0, 1, -1], dtype=torch.float64, device=x.device)
    turns = (2j * math.pi / 2**bits * steps).exp()
    # A move must gain more than rounding noise, or a sweep would never come back empty.
    tolls = 1e-10 * steps.abs()

    def sweep(data: _Data, state: _State) -> _State:
        signals = torch.einsum("bn,bnkm->bkm", state.x, data.paths[:, :-1]) + data.paths[:, -1]
        signals, choices = signals[:, None], []
        shifts = (state.x[..., None] * (turns - 1))[..., None, None]
        for element in range(state.x.shape[1]):
            trials = torch.addcmul(signals, shifts[:, element], data.paths[:, element, None])
            values = loss(rates(inverse_covariance(trials)), data.prices)[0][..., 0]
            choices.append((values.nan_to_num(math.inf) + tolls).argmin(1, keepdim=True))
            signals = pick(trials, choices[-1])
        chosen = torch.cat(choices, 1)
        return _State(state.x * turns[chosen], chosen.sum(1).to(torch.float64))

    solver = Iteration(sweep, lambda _, state: state.moves, 0.0, _MAX_SWEEPS, check_every=1)
    return round_to_grid(
        iterate(solver, _Data(paths, prices), _State(x, x.real[:, 0])).state.x, bits
    )
