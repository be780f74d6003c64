"""A local maximum of the weighted SINR when each of K users has its own budget of 1/K.

With the worth a_k = weight_k · SINR_k and the price d_k = a_k / (noise + interference_k), beam j
maximizes a_j log|h_jᴴw|² − Σ_{k≠j} d_k |h_kᴴw|² within its budget: together a lower bound of the
objective that touches it at the current point. The budgets' multipliers are iterated alongside.

The prices are those of Schmidt, Shi, Berry, Honig and Utschick, "Distributed resource allocation
schemes" (2009), and the ascent is a minorization as in Hunter and Lange, "A tutorial on MM
algorithms" (2004).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.tensors import choose, norm2, tiny, unit_rows
from risbc_torch.precoding.loss import MAX_ITERATIONS, Precoding
from risbc_torch.precoding.wmmse import (
    TOLERANCE,
    best_of_starts,
    receive,
)
from risbc_torch.precoding.zero_forcing import greedy_users, priced_beams


class _State(NamedTuple):
    precoders: Tensor
    # The multiplier of each budget, as a share of its largest possible value K · a_j.
    tightness: Tensor
    residual: Tensor


def best_with_separate_budgets(
    effective: Tensor,
    weights: Tensor,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> Precoding:
    """The best of three runs, which at first protect all users, a greedy choice, and the best."""
    users = effective.shape[1]
    own = torch.eye(users, dtype=torch.bool, device=effective.device)
    floor = tiny(weights) ** 0.25

    def beams_for(channel: Tensor, prices: Tensor) -> Tensor:
        # A beam's price on its own user only scales it.
        level = 1 / norm2(channel).clamp(min=floor)
        prices = torch.where(own, level[..., None], prices)
        return unit_rows(priced_beams(channel, prices, own.to(channel.dtype)))

    def rebalance(
        channel: Tensor, worth: Tensor, prices: Tensor, tightness: Tensor
    ) -> tuple[Tensor, Tensor]:
        ceiling = (users * worth).clamp(min=floor)
        beams = beams_for(channel, prices[:, None] / (ceiling * tightness)[..., None])
        harm = (prices[..., None] * receive(channel, beams).leaked).sum(-2) / ceiling
        precoders = beams * (users * harm.clamp(min=1)).rsqrt()[..., None]
        return precoders, (tightness / (tightness + harm)).clamp(min=1e-12)

    def step(channel: Tensor, state: _State) -> _State:
        got = receive(channel, state.precoders)
        worth = weights * got.sinr
        precoders, tightness = rebalance(channel, worth, worth / got.disturbance, state.tightness)
        # The beam of a user that is worth nothing may wander without consequence.
        share = worth / worth.sum(-1, keepdim=True).clamp(min=floor)
        moved = (share * norm2(precoders - state.precoders)).sum(-1).sqrt()
        return _State(precoders, tightness, moved)

    alone = weights * norm2(effective) / users
    chosen = greedy_users(effective, weights, torch.positive, shared=False)
    protected = torch.cat([torch.ones_like(chosen), chosen, own[alone.argmax(-1)]])
    channel, alone = effective.repeat(3, 1, 1), alone.repeat(3, 1)
    worth = torch.where(protected, alone, alone / (1 + users * norm2(channel)))
    start, tightness = rebalance(channel, worth, alone * protected, torch.ones_like(alone))
    solver = Iteration(step, lambda _, state: state.residual, tolerance, max_iterations)
    outcome = iterate(solver, channel, _State(start, tightness, alone[:, 0]))
    kept = choose(outcome.state.residual.isfinite(), outcome.state.precoders, start)
    return best_of_starts(
        effective, weights, torch.positive, Precoding(kept, outcome.converged, outcome.iterations)
    )
