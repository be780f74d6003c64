"""The loss under a budget for each user, as a function of the prices of interference.

Duality needs one total budget. Here the variables t (K, K) span the Pareto-optimal beams instead:
beam j pays sinh² t_jk / ‖h_k‖² for interference at user k, and has power 1 / (K cosh² t_jj).
"""

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.minimize import Multipliers
from risbc_torch.numerics.tensors import abs2, norm2
from risbc_torch.precoding.loss import RateLoss, Slopes
from risbc_torch.precoding.zero_forcing import greedy_users, priced_beams

# A start's t for a low price or full power: not 0, where the slope vanishes.
_LOW = 0.1


class PricedBeamLoss(RateLoss):
    """The variables are the K · K entries of t."""

    def start(self, h: Tensor, favoured: Tensor) -> Tensor:
        """A start spares its favoured user, or else the best set for zero forcing."""
        greedy = greedy_users(h.flatten(0, 1), self.weights, self.utility, shared=False)
        sets = torch.where(favoured.any(-1, keepdim=True), favoured, greedy.view(h.shape[:3]))
        return self._sparing(h, sets | self.required)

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
        users = h.shape[-2]
        own = torch.eye(users, dtype=torch.bool, device=h.device)
        levels = variables.to(torch.float64).unflatten(-1, (users, users))
        prices = torch.where(own, 1, levels.sinh().square() + 1e-30)
        beams = priced_beams(h, prices / (abs2(h).sum(-1)[..., None, :] + 1e-30), own.to(h.dtype))
        size = (users * abs2(beams).sum(-1) + 1e-200).sqrt() * levels.diagonal(0, -2, -1).cosh()
        return beams / size[..., None]

    def sinrs(self, h: Tensor, variables: Tensor) -> Tensor:
        return sinr(h, self.precoders(h, variables))

    def value(self, h: Tensor, variables: Tensor, multipliers: Multipliers | None) -> Tensor:
        return self.priced(self.sinrs(h, variables).log1p(), multipliers)[0]

    def differentiate(
        self, h: Tensor, variables: Tensor, multipliers: Multipliers | None
    ) -> Slopes:
        rates, pull_back = torch.func.vjp(lambda *at: self.sinrs(*at).log1p(), h, variables)[:2]
        value, slopes = self.priced(rates, multipliers)
        pull, descent = pull_back(slopes)
        # A beam's variables matter as much as its user does.
        shares = (slopes * -(-rates).expm1()).repeat_interleave(h.shape[2], -1)
        return Slopes(value, -descent, shares + 2 * descent.abs() + 1e-3, pull)
