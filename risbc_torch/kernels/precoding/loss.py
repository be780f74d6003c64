"""What every loss works on, and the price of its demands: `precoding.loss`.

`problems.objective` chooses between the losses.
"""

import math
from typing import NamedTuple

import numpy as np

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import ExactReals, SmallMatrix, SmallReals
from risbc_torch.kernels.language.records import Arena, Record
from risbc_torch.kernels.numerics.minimize import Multipliers, charge, new_multipliers
from risbc_torch.kernels.precoding.uplink import Uplink, new_uplink

SUM_RATE, EFFICIENCY, BALANCING, CAPACITY = range(4)


class Terms(NamedTuple):
    """All that a loss needs to know of a problem, in a form that can be hashed."""

    kind: int
    weights: tuple[float, ...] = ()
    demands: tuple[float, ...] = ()  # of a loss of rates, if it has any
    overhead: float = 0.0
    targets: tuple[float, ...] = ()  # this and the next two are those of `Balancing`
    meet: bool = False
    budget: bool = True

    @property
    def variable_count(self) -> int:
        """V."""
        users = len(self.weights)
        return {EFFICIENCY: users + 1, CAPACITY: 0}.get(self.kind, users)


class Loss(Record):
    """The arguments and results of a loss with V variables of its own, and its working arrays."""

    kind: int
    weights: SmallReals
    total_weight: float
    has_demands: bool
    demands: SmallReals  # zero for a user without one
    multipliers: Multipliers  # at which the demands are priced
    overhead: float  # of the energy efficiency: the fixed consumption, as a share of the cap
    h: SmallMatrix  # whitened
    variables: ExactReals  # (V,)
    gradient: ExactReals
    compliance: ExactReals  # the inverse of a guess of the second derivatives
    pull: SmallMatrix  # the loss falls by Re Σ pull_kᴴ δh_k
    amplitudes: SmallReals  # √q
    stretch: SmallReals  # the slope of each amplitude in its level, at a fixed norm of sinh t
    rates: SmallReals  # in nat
    slopes: SmallReals  # how fast the priced loss falls with each rate
    uplink: Uplink


def new_loss(arena: Arena, terms: Terms, antennas: int) -> Loss:
    """Room for a loss."""
    users = len(terms.weights)
    return Loss(
        arena,
        **dict.fromkeys(("variables", "gradient", "compliance"), terms.variable_count),
        **dict.fromkeys(("amplitudes", "stretch", "rates", "slopes"), users),
        **dict.fromkeys(("h", "pull"), (users, antennas)),
        kind=terms.kind,
        weights=np.array(terms.weights),
        total_weight=sum(terms.weights),
        has_demands=bool(terms.demands),
        demands=np.array(terms.demands or [0.0] * users),
        multipliers=new_multipliers(arena, users),
        overhead=terms.overhead,
        uplink=new_uplink(arena, users, antennas),
    )


@inlined
def is_small(loss: Loss) -> bool:
    """Whether there are so `few` users and antennas that each has one block."""
    return len(loss.h) <= 4 and len(loss.h[0]) <= 4


@inlined
def spent(loss: Loss) -> float:
    """The share of the power that the variables of a loss of rates use."""
    return 1 / math.cosh(loss.variables[len(loss.h)]) ** 2 if loss.kind == EFFICIENCY else 1.0


@compiled
def price_demands(loss: Loss, slope: float) -> float:
    """What the demands add to a loss that falls by `slope` with Σ weight · rate. Finds `slopes`."""
    cost = 0.0
    for k in range(len(loss.h)):
        sinr = max(1 / loss.uplink.inverse[k, k].real - 1, 1e-30)
        term, price = charge(loss.multipliers, k, math.log(max(loss.demands[k] / sinr, 1e-30)))
        loss.slopes[k] = slope * loss.weights[k] + price * (1 + 1 / sinr)
        cost += term
    return cost
