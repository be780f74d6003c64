"""What follows a search with demands under one power budget: further searches, and a top-up.

Precoders that miss a demand by a hair count as infeasible, and those that remain, which only
balance the SINRs, can be many times worse.

The top-up is the power control of Foschini and Miljanic, "A simple distributed autonomous power
control algorithm and its convergence" (1993), for the users that fall short.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from risbc_torch.model.sinr import sinr
from risbc_torch.numerics.minimize import MARGIN, Found
from risbc_torch.numerics.tensors import abs2, take
from risbc_torch.precoding.loss import Loss, Precoding

# With K > M at high SNR the search is slow, and may need many times its limit on the steps.
MOST_EXTENSIONS = 16
# A search goes on until it is this near to its aim, and so on the right side of each demand.
FINAL_MISS = MARGIN / 2
# Each step leaves the share of a miss that the other users in need cause by their interference.
TOP_UP_STEPS = 32
# A larger miss is no matter of rounding. The limit also keeps a user without a path finite.
LARGEST_TOP_UP = 2.0


def top_up(h: Tensor, precoders: Tensor, demands: Tensor) -> Tensor:
    """The same beams (B, K, M) and total power, with more of it for users short of their demand.

    The loss has few digits where dependent rows are far above the noise. These SINRs have all.
    """
    spent = abs2(precoders).sum((1, 2), keepdim=True)
    for _ in range(TOP_UP_STEPS):
        sinrs = sinr(h, precoders)
        short = (sinrs < demands).any(1)[:, None, None]
        if not short.any():
            break
        factors = (demands * (1 + MARGIN) / sinrs.clamp(min=1e-300)).clamp(1, LARGEST_TOP_UP)
        raised = precoders * factors.sqrt()[..., None]
        scale = spent / abs2(raised).sum((1, 2), keepdim=True).clamp(min=1e-300)
        precoders = torch.where(short, raised * scale.sqrt(), precoders)
    return precoders


def further_searches(
    loss: Loss, h: Tensor, found: Found, reachable: Tensor
) -> Iterator[tuple[Tensor, Precoding]]:
    """The rows and the precoders of each further search, where the demands are `reachable` (B,).

    A search that has not settled goes on. With K > M the optima differ in who, if anyone, gets more
    than its demand, which the starts decide before the demands have their prices. So all starts
    are run once more, at the prices that were found.
    """
    rows = reachable.nonzero()[:, 0]
    if not len(rows):
        return
    safe = (h * loss.backoff(h))[rows, None]
    points, multipliers, converged = take((found.points, found.multipliers, found.converged), rows)
    if h.shape[1] > h.shape[2]:
        repeated = loss.search(safe, loss.fixed_starts(safe), multipliers=multipliers)
        yield rows, loss.precoding(h[rows], repeated)
    for _ in range(MOST_EXTENSIONS):
        assert multipliers is not None
        miss = multipliers.move(loss.missed(safe, points)).abs().amax((1, 2))
        going = (~(converged & (miss < FINAL_MISS))).nonzero()[:, 0]
        if not len(going):
            return
        rows, safe, points, multipliers = take((rows, safe, points, multipliers), going)
        found = loss.search(safe, points, multipliers=multipliers)
        points, multipliers, converged = found.points, found.multipliers, found.converged
        yield rows, loss.precoding(h[rows], found)
