"""More power for the users that a search has left short: `precoding.demands`."""

import math

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.arrays import SmallReals
from risbc_torch.kernels.language.records import is_set
from risbc_torch.kernels.numerics.linalg import clamp, norm2, scale
from risbc_torch.kernels.search.batch import Realization, measure
from risbc_torch.numerics.minimize import MARGIN
from risbc_torch.precoding.demands import LARGEST_TOP_UP, TOP_UP_STEPS


@compiled
def top_up(one: Realization, demands: SmallReals, stop: int) -> None:
    """Move power between the realization's precoders, whose SINRs have been measured."""
    users = len(demands)
    for _ in range(TOP_UP_STEPS):
        short, spent, raised = False, 0.0, 1e-300
        for k in range(users):
            short |= one.sinr[k] < demands[k]
        if not short or is_set(stop):
            break
        for k in range(users):
            factor = clamp(
                demands[k] * (1 + MARGIN) / max(one.sinr[k], 1e-300), 1.0, LARGEST_TOP_UP
            )
            power = norm2(one.precoders[k])
            spent, raised = spent + power, raised + factor * power
            scale(one.precoders[k], math.sqrt(factor), one.precoders[k])
        for k in range(users):
            scale(one.precoders[k], math.sqrt(spent / raised), one.precoders[k])
        measure(one)
