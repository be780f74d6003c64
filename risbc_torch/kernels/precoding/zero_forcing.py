"""The best of a greedily growing set of users for zero forcing: `precoding.zero_forcing`."""

import math

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.arrays import SmallReals
from risbc_torch.kernels.numerics.linalg import add_scaled, copy, inner, norm2, scale, squared
from risbc_torch.kernels.precoding.loss import Loss, spent


@compiled
def greedy_users(loss: Loss, best: SmallReals) -> None:
    """Mark the users to serve, who share the power equally, with 1 and the others with 0.

    By Gram-Schmidt, residual_j = Σ_k mix_jk h_k. A chosen user k has the gain 1 / cost_k.
    """
    residual, mix, cost, users = loss.uplink.signals, loss.uplink.inverse, loss.rates, len(loss.h)
    for k in range(users):
        scale(loss.h[k], math.sqrt(spent(loss)), residual[k])
        copy(loss.uplink.identity[k], mix[k])
        cost[k] = best[k] = 0.0
    best_score = -1.0
    for size in range(1, min(users, len(loss.h[0])) + 1):
        top, user = -1.0, 0
        for k in range(users):
            score = _score_with(loss, k, size) if cost[k] == 0 else -1.0
            if score > top:
                top, user = score, k
        left = max(norm2(residual[user]), 1e-77)
        for k in range(users):
            cost[k] += squared(mix[user, k]) / left
        for k in range(users):
            if top > best_score:
                best[k] = 1.0 if cost[k] else 0.0
            if cost[k] == 0:
                overlap = inner(residual[user], residual[k]) * (-1 / left)
                add_scaled(residual[user], overlap, residual[k])
                add_scaled(mix[user], overlap, mix[k])
        best_score = max(best_score, top)


@compiled
def _score_with(loss: Loss, user: int, size: int) -> float:
    """The weighted sum rate if the user joins."""
    left, score = max(norm2(loss.uplink.signals[user]), 1e-77), 0.0
    for k in range(len(loss.h)):
        cost = loss.rates[k] + squared(loss.uplink.inverse[user, k]) / left
        if cost > 0:
            score += loss.weights[k] * math.log1p(1 / (cost * size))
    return score
