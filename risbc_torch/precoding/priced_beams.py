"""The loss under a budget for each user, as a function of the prices of interference.

Duality needs one total budget. Here the variables t (K, K) span the Pareto-optimal beams instead:
beam j pays sinh² t_jk / ‖h_k‖² for interference at user k, and has power 1 / (K cosh² t_jj).
"""

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.minimize import Multipliers
from risbc_torch.numerics.tensors import abs2, norm2
from risbc_torch.precoding.duality import IDLE_LEVEL
from risbc_torch.precoding.loss import RateLoss, Slopes
from risbc_torch.precoding.zero_forcing import priced_beams


class PricedBeamLoss(RateLoss):
    """The variables are the K · K entries of t."""

    def start(self, h: Tensor, favoured: Tensor) -> Tensor:
        return self.serving(h, h, favoured, favoured | ~favoured.any(-1, keepdim=True))

    def serving(self, h: Tensor, variables: Tensor, served: Tensor, sets: Tensor) -> Tensor:
        """Every beam spares the users of the set, and hardly minds the others."""
        own = torch.eye(h.shape[2], dtype=torch.bool, device=h.device)
        silence = (norm2(h) + 1).sqrt().asinh()[..., None, :]
        return torch.where(sets[..., None, :] & ~own, silence, IDLE_LEVEL).flatten(2)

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

    def differentiate(
        self, h: Tensor, variables: Tensor, multipliers: Multipliers | None
    ) -> Slopes:
        rates, pull_back = torch.func.vjp(lambda *at: self.sinrs(*at).log1p(), h, variables)[:2]
        value, slopes = self.priced(rates, multipliers)
        pull, descent = pull_back(slopes)
        return Slopes(value, -descent, torch.ones_like(variables), pull)
