"""What every loss works on: `precoding.loss`. The module `losses` chooses between them."""

import numpy as np

from risbc_torch.kernels.language.arrays import ExactReals, SmallMatrix, SmallReals
from risbc_torch.kernels.language.records import Arena, Record
from risbc_torch.kernels.precoding.uplink import Uplink, new_uplink

SUM_RATE, EFFICIENCY, BALANCING, CAPACITY = range(4)


class Loss(Record):
    """The arguments and results of a loss with V variables of its own, and its working arrays."""

    kind: int
    weights: SmallReals
    overhead: float  # of the energy efficiency: the fixed consumption, as a share of the cap
    h: SmallMatrix  # whitened
    variables: ExactReals  # (V,)
    gradient: ExactReals
    compliance: ExactReals  # the inverse of a guess of the second derivatives
    pull: SmallMatrix  # the loss falls by Re Σ pull_kᴴ δh_k
    amplitudes: SmallReals  # √q
    stretch: SmallReals  # the slope of each amplitude in its level, at a fixed norm of sinh t
    rates: SmallReals  # in nat
    uplink: Uplink


def new_loss(arena: Arena, kind: int, weights: np.ndarray, antennas: int, overhead: float) -> Loss:
    """Room for a loss."""
    users = len(weights)
    return Loss(
        arena,
        **dict.fromkeys(("variables", "gradient", "compliance"), variable_count(kind, users)),
        **dict.fromkeys(("amplitudes", "stretch", "rates"), users),
        **dict.fromkeys(("h", "pull"), (users, antennas)),
        kind=kind,
        weights=weights,
        overhead=overhead,
        uplink=new_uplink(arena, users, antennas),
    )


def variable_count(kind: int, users: int) -> int:
    """V."""
    return {EFFICIENCY: users + 1, CAPACITY: 0}.get(kind, users)
