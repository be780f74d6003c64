"""The loss under a budget for each user, as a function of the prices of interference.

Duality needs one total budget. Here the variables t (K, K) span the Pareto-optimal beams instead:
beam j pays sinh² t_jk / ‖h_k‖² for interference at user k, and has power 1 / (K cosh² t_jj).

Such beams span the Pareto boundary by Mochaourab and Jorswieck, "Optimal beamforming in
interference networks with perfect local channel information" (2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.minimize import Multipliers
from risbc_torch.numerics.tensors import inner, norm2
from risbc_torch.precoding.loss import RateLoss, Slopes
from risbc_torch.precoding.wmmse import receive
from risbc_torch.precoding.zero_forcing import greedy_users, priced_solver

# A start's t for a low price or full power: not 0, where the slope vanishes.
_LOW = 0.1


class PricedBeamLoss(RateLoss):
    """The variables are the K · K entries of t."""

    def start(self, h: Tensor, favoured: Tensor) -> Tensor:
        """A start spares its favoured user, or else the zero-forcing set and all with demands."""
        greedy = greedy_users(h.flatten(0, 1), self.weights, self.utility, shared=False)
        sets = torch.where(
            favoured.any(-1, keepdim=True), favoured, greedy.view(h.shape[:3]) | self.required
        )
        return self._sparing(h, sets)

    def serving(self, h: Tensor, variables: Tensor, served: Tensor, sets: Tensor) -> Tensor:
        return self._sparing(h, sets)

    def _sparing(self, h: Tensor, sets: Tensor) -> Tensor:
        """Every beam spares the users of the set. If those use all antennas, the rest are off."""
        own = torch.eye(h.shape[2], dtype=torch.bool, device=h.device)
        silence = (norm2(h) + 1).sqrt().asinh()
        off = ~sets & (sets.sum(-1, keepdim=True) >= h.shape[3])
        powers = torch.where(off, silence.amax(-1, keepdim=True) + 2, _LOW)
        prices = torch.where(sets, silence, _LOW)
        return torch.where(own, powers[..., None], prices[..., None, :]).flatten(2)

    def precoders(self, h: Tensor, variables: Tensor, backoff: Tensor | None = None) -> Tensor:
        beams = _beams(h, variables)
        return beams.rows * beams.size[..., None]

    def sinrs(self, h: Tensor, variables: Tensor) -> Tensor:
        return sinr(h, self.precoders(h, variables))

    def value(self, h: Tensor, variables: Tensor, multipliers: Multipliers | None) -> Tensor:
        return self.priced(self.sinrs(h, variables).log1p(), multipliers)[0]

    def differentiate(
        self, h: Tensor, variables: Tensor, multipliers: Multipliers | None
    ) -> Slopes:
        """The chain rule, backwards from the received amplitudes h_kᴴw_j."""
        own = torch.eye(h.shape[-2], dtype=torch.bool, device=h.device)
        t, prices, solve, mix, rows, size = _beams(h, variables)
        precoders = rows * size[..., None]
        got = receive(h, precoders)
        value, slopes = self.priced(got.sinr.log1p(), multipliers)
        worth = 2 * slopes / (got.disturbance * (1 + got.sinr))
        on_heard = (
            torch.where(own, 1, -got.sinr[..., None]) * worth[..., None] * (h.conj() @ precoders.mT)
        )
        on_precoders = on_heard.mT @ h
        on_size = inner(on_precoders, precoders).real
        on_rows = (
            size[..., None] * on_precoders - (on_size / (norm2(rows) + 1e-200))[..., None] * rows
        )
        adjoint = solve(on_rows @ h.mH)
        on_prices = (adjoint.conj() * mix).real.masked_fill(own, 0) / prices
        pull = on_heard.conj() @ precoders + mix.mH @ (on_rows - adjoint @ h) - adjoint.mH @ rows
        pull = pull - (2 * on_prices.sum(-2) / (norm2(h) + 1e-30))[..., None] * h
        rise = on_prices * (2 * t).sinh() / (t.sinh().square() + 1e-30)
        gradient = torch.where(own, on_size[..., None] * t.tanh(), -rise).flatten(-2)
        # A beam's variables matter as much as its user does, unless it can harm a demand.
        shares = (slopes * got.sinr / (1 + got.sinr)).repeat_interleave(len(own), -1)
        floor = 1e-3 if multipliers is None else 1
        return Slopes(value, gradient, shares + 2 * gradient.abs() + floor, pull)


class _Beams(NamedTuple):
    """Beam j is size_j · rows_j, with rows = mix · h and mix_j = (G + Diag(1 / prices_j))⁻¹ e_j."""

    t: Tensor
    prices: Tensor
    solve: Callable[[Tensor], Tensor]
    mix: Tensor
    rows: Tensor
    size: Tensor


def _beams(h: Tensor, variables: Tensor) -> _Beams:
    users = h.shape[-2]
    own = torch.eye(users, dtype=torch.bool, device=h.device)
    t = variables.to(torch.float64).unflatten(-1, (users, users))
    # A beam's price on its own user only scales it.
    prices = torch.where(own, 1, t.sinh().square() + 1e-30) / (norm2(h)[..., None, :] + 1e-30)
    solve = priced_solver(h, prices)
    mix = solve(own.to(h.dtype))
    rows = mix @ h
    size = (users * norm2(rows) + 1e-200).rsqrt() / t.diagonal(0, -2, -1).cosh()
    return _Beams(t, prices, solve, mix, rows, size)
