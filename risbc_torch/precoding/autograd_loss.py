"""The loss of a user's own objective and constraints, with its gradient from autograd.

The search sees both in the units of a `Gauge`, and with their kinks `smoothed`.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbc_torch.model.link import Link, LinkFunction, applied
from risbc_torch.model.sinr import received_powers
from risbc_torch.numerics.minimize import Found, Multipliers
from risbc_torch.numerics.tensors import norm2, phasors
from risbc_torch.precoding.duality import (
    IDLE_LEVEL,
    SHARE_OF_OTHERS,
    SILENT_LEVEL,
    admitted_users,
    level,
)
from risbc_torch.precoding.free_beams import Beams, beams, pack
from risbc_torch.precoding.gauge import Gauge, measure_gauge
from risbc_torch.precoding.loss import Loss, Slopes
from risbc_torch.precoding.smoothing import WIDTH, smoothed

# The gauge looks at so many powers, from the cap down to this mean SNR, or to this share of it.
RUNGS, LOWEST = 12, 1e-3
# The weight of the other rows in a beam that spreads its power.
SPREAD = 0.5
# The curvature in a variable is at least this share of the loss's whole sensitivity.
CURVATURE_FLOOR = 0.05
# A search that misses its constraints by less than this has found their prices.
REACHED = 1e-3


@dataclass(frozen=True)
class AutogradLoss(Loss):
    """The variables are those of `free_beams`, for `streams` beams under a cap of `power` watts."""

    objective: LinkFunction
    constraints: LinkFunction | None
    streams: int
    power: float
    units: Gauge | None = None
    rounding: float = WIDTH

    few_starts = True

    @property
    def constrained(self) -> bool:
        return self.constraints is not None

    def gauge(self, h: Tensor) -> Gauge:
        gain = _mean_gain(h)
        steps = torch.linspace(0, 1, RUNGS, dtype=gain.dtype, device=h.device)
        shares = (LOWEST / gain.clamp(min=1)) ** steps
        mixes = self._mixes(h)[:, None]
        variables = pack(
            mixes, gain.new_ones(self.streams), shares.rsqrt().acosh()[:, None, :, None]
        )
        ladder = self._link(beams(h[:, None, None], variables))
        return measure_gauge(self.objective, self.constraints, ladder, gain * shares)

    def gauged(self, gauge: Gauge) -> "AutogradLoss":
        return replace(self, units=gauge)

    def start(self, h: Tensor, favoured: Tensor) -> Tensor:
        """The best of the kinds of starts."""
        kinds = torch.stack(self._starts(h, favoured), 2)
        values = self.value(
            h.repeat_interleave(kinds.shape[2], 1), kinds.flatten(1, 2), self._first_prices(h)
        )
        best = values.view(*kinds.shape[:3], 1, 1).nan_to_num(math.inf).argmin(2)
        return kinds.take_along_dim(best, 2)[:, :, 0]

    def fixed_starts(self, h: Tensor) -> Tensor:
        """Every kind of start, for each favoured row and for none."""
        rows = h.shape[2]
        favoured = torch.eye(rows + 1, rows, dtype=torch.bool, device=h.device)
        return torch.cat(self._starts(h.expand(-1, rows + 1, -1, -1), favoured), 1)

    def differentiate(
        self, h: Tensor, variables: Tensor, multipliers: Multipliers | None
    ) -> Slopes:
        with torch.enable_grad():
            inputs = [h.detach().requires_grad_(), variables.detach().double().requires_grad_()]
            made = beams(*inputs)
            value = self._loss(self._link(made), multipliers)
            slope, gradient, by_received, by_power = torch.autograd.grad(
                value.sum(), [*inputs, made.received, made.spent], materialize_grads=True
            )
        return Slopes(value.detach(), gradient, _curvature(h, made, by_received, by_power), -slope)

    def value(self, h: Tensor, variables: Tensor, multipliers: Multipliers | None) -> Tensor:
        return self._loss(self.link(h, variables), multipliers)

    def link(self, h: Tensor, variables: Tensor) -> Link:
        """What the user's functions get."""
        return self._link(beams(h, variables))

    def sinrs(self, h: Tensor, variables: Tensor) -> Tensor:
        return self.link(h, variables).sinr

    def missed(self, h: Tensor, variables: Tensor) -> Tensor:
        return self._missed(self.link(h, variables))

    def precoders(self, h: Tensor, variables: Tensor, backoff: Tensor) -> Tensor:
        return beams(h, variables).precoders

    def following(self, h: Tensor, best: Found) -> Tensor:
        """The `best` variables, with a slope in h that gives the objective that of its optimum.

        By the envelope theorem, that is the slope of the smooth Lagrangian at fixed variables. The
        exact objective has another: it knows no constraint, and only one side of a kink. There it
        has a slope in the variables too, along which they make up the difference.
        """
        assert self.units is not None
        variables = best.points.detach().requires_grad_()
        link = self.link(h, variables)
        exact = -self.units.objective(applied(self.objective, link)[..., None])
        difference = self._loss(link, None) - exact
        if best.multipliers is not None:
            missed = self._missed(link)
            # Where the constraints are out of reach, their prices have grown without a meaning.
            prices = best.multipliers.values * (missed < REACHED).all(-1, keepdim=True)
            difference = difference + (prices * missed).sum(-1, keepdim=True)
        (slope,) = torch.autograd.grad(exact.sum(), variables, retain_graph=True)
        way = (slope / slope.square().sum(-1, keepdim=True)).nan_to_num(0, 0, 0)
        return best.points + (difference - difference.detach()).nan_to_num(0, 0, 0) * way

    def _link(self, made: Beams) -> Link:
        return Link(made.received, self.power * made.spent)

    def _smoothed(self, function: LinkFunction, link: Link) -> Tensor:
        return applied(partial(smoothed, function, share=self.rounding), link)

    def _missed(self, link: Link) -> Tensor:
        assert self.constraints is not None
        assert self.units is not None
        assert self.units.constraints is not None
        warp = self.units.constraints
        return warp(0.0) - warp(self._smoothed(self.constraints, link))

    def _loss(self, link: Link, multipliers: Multipliers | None) -> Tensor:
        assert self.units is not None
        loss = -self.units.objective(self._smoothed(self.objective, link)[..., None])
        return loss if multipliers is None else loss + multipliers.terms(self._missed(link))[0]

    def _first_prices(self, h: Tensor) -> Multipliers | None:
        zero = h.real.new_zeros(1)
        return Multipliers(zero, zero + 1) if self.constrained else None

    def _mixes(self, h: Tensor) -> Tensor:
        """(2, J, K): each beam for its own row alone, and spread. Further beams are for all."""
        rows = h.shape[-2]
        places = torch.arange(self.streams * rows, dtype=torch.float64, device=h.device)
        # Phases without a pattern, as a symmetric start would end at a saddle point.
        spread = SPREAD * phasors(places.square()).view(self.streams, rows)
        own = torch.eye(self.streams, rows, dtype=torch.bool, device=h.device)
        further = ~own.any(-1, keepdim=True)
        return torch.stack([torch.where(own, 1, spread * further), torch.where(own, 1, spread)])

    def _starts(self, h: Tensor, favoured: Tensor) -> list[Tensor]:
        """Variables (B, S, V) of each kind. A favoured row gets most of the power.

        The beams spare the other rows, or spread over them, or serve no more rows than there are
        antennas.
        """
        assert self.units is not None
        rows, beamed = h.shape[2], min(h.shape[2], self.streams)
        shares = (self.units.snr / _mean_gain(h)).clamp(max=1)
        lit = pad(favoured[:, :beamed], (0, self.streams - beamed))
        dimmed = lit.any(-1, keepdim=True) & ~lit
        levels = level(h * shares.sqrt()[..., None], SHARE_OF_OTHERS ** dimmed.double())
        # Every beam leans towards a favoured row that has none of its own.
        leaning = (favoured & (torch.arange(rows, device=h.device) >= beamed))[:, None]
        # At u = 0 the slope in u vanishes, whether or not the cap is the best power.
        u = shares.rsqrt().acosh().clamp(min=IDLE_LEVEL)
        sparing, spreading = (mixes + leaning for mixes in self._mixes(h))
        kinds = [pack(sparing, levels, u), pack(spreading, levels, u)]
        if beamed > h.shape[3]:
            admitted = admitted_users(h[:, :, :beamed], favoured[:, :beamed])
            admitted = pad(admitted, (0, self.streams - beamed), value=True)
            kinds.append(pack(sparing, levels.where(admitted, SILENT_LEVEL), u))
        return kinds


@torch.no_grad()
def _curvature(h: Tensor, made: Beams, by_received: Tensor, by_power: Tensor) -> Tensor:
    """A guess of the Hessian's diagonal, from the slopes in powers that are squares."""
    by_received = by_received.abs()
    of_beams = (by_received * made.received).sum(-2)
    whole = of_beams.sum(-1, keepdim=True) + (by_power * made.spent).abs()[..., None] + 1e-12
    # A power that does not count now, as under a slack constraint, may do so after one step.
    floor = CURVATURE_FLOOR * whole[..., None]
    minded = by_received + floor / (1 + made.received)
    leaks = minded.mT @ received_powers(h, made.basis)
    of_mixes = 2 * leaks * made.amplitudes.square()[..., None] + of_beams[..., None] + floor
    return pack(torch.complex(of_mixes, of_mixes), whole.expand_as(of_beams), whole)


def _mean_gain(h: Tensor) -> Tensor:
    return norm2(h).mean(-1, keepdim=True).clamp(min=1e-100)
