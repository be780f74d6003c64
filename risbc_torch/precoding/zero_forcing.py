"""Zero forcing, its regularized form, and the choice of users to apply it to.

Sources: Peel, Hochwald and Swindlehurst, "A vector-perturbation technique for near-capacity
multiantenna multiuser communication, part I" (2005), and Dimić and Sidiropoulos, "On downlink
beamforming with greedy user selection: performance analysis and a simple new algorithm" (2005).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from risbc_torch.numerics.linalg import cholesky, cholesky_solve, ridge_solve
from risbc_torch.numerics.tensors import abs2, norm2, tiny, unit_rows

# The least ridge, relative to a user's gain, that keeps a singular Gram matrix factorizable.
LEAST_RIDGE = 1e-14


def zero_forcing_beams(effective: Tensor) -> Tensor:
    """The pseudo-inverse's columns as unit rows, (B, K, M)."""
    rows = 1e6 * unit_rows(effective)
    beams = ridge_solve(rows)
    # A ridge of 1e-12 keeps dependent rows apart from rounding. Each Newton step squares its bias.
    for _ in range(2):
        beams = 2 * beams - (beams @ rows.mH) @ beams
    return unit_rows(beams)


def ridge_factor(gram: Tensor, prices: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of C·gram·C + I, equilibrated, and the scale that undoes it.

    With C² = Diag(prices), (gram + C⁻²)⁻¹ = S (L Lᴴ)⁻¹ S for the returned L and S = Diag(scale).
    The factored matrix has a unit diagonal, so it is as well conditioned at 160 dB as the angles
    between the channels allow.
    """
    ridge = 1 / (1 + prices * gram.diagonal(dim1=-2, dim2=-1).real)
    scale = (prices * ridge).sqrt()
    matrix = gram * (scale[..., None] * scale[..., None, :])
    matrix = matrix + torch.diag_embed(ridge.clamp(min=LEAST_RIDGE))
    return cholesky(matrix), scale


def regularized_inverse(effective: Tensor, prices: Tensor) -> Tensor:
    """Rows prices_j · (I + Σ_k prices_k h_k h_kᴴ)⁻¹ h_j, (..., K, M), for prices (..., K) ≥ 0."""
    factor, scale = ridge_factor(effective.conj() @ effective.mT, prices)
    rows = cholesky_solve(effective.conj() * scale[..., None], factor)
    return rows.conj() * scale[..., None]


def priced_beams(effective: Tensor, prices: Tensor, aims: Tensor) -> Tensor:
    """Rows (I + Σ_k prices_jk h_k h_kᴴ)⁻¹ Σ_k prices_jk aims_jk h_k, with prices (B, K, K) ≥ 0.

    Row j is the shortest beam for which h_kᴴw comes near aims_jk, as near as its price demands.
    """
    return priced_solver(effective, prices)(aims) @ effective


def priced_solver(effective: Tensor, prices: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from rows b_j (..., K, K) to (G + Diag(1 / prices_j))⁻¹ b_j; G_jk is h_jᴴh_k."""
    factor, scale = ridge_factor((effective.conj() @ effective.mT)[..., None, :, :], prices)
    return lambda rows: cholesky_solve((rows * scale)[..., None], factor)[..., 0] * scale


def greedy_users(
    effective: Tensor, weights: Tensor, utility: Callable[[Tensor], Tensor], *, shared: bool
) -> Tensor:
    """Which users to serve by zero forcing, (B, K) bool: the best of a greedily growing set.

    The chosen users share the power equally if `shared`; otherwise each has 1/K of it.
    """
    count, users, antennas = effective.shape
    own = torch.eye(users, dtype=torch.bool, device=effective.device)
    # Gram-Schmidt: h_j = residual_j + Σ_k mix_jk h_k over the chosen k, whose gains are 1 / cost_k.
    residual, mix = effective, effective.new_zeros(count, users, users)
    cost = weights.new_zeros(count, users)
    chosen = best = own.new_zeros(count, users)
    best_score = weights.new_full((count, 1), -1.0)
    for size in range(1, min(users, antennas) + 1):
        left = norm2(residual).clamp(min=tiny(cost) ** 0.25)[..., None]
        extra = torch.where(own, 1, mix)
        costs = cost[:, None] + abs2(extra) / left
        members = chosen[:, None] | own
        sinrs = torch.where(members, 1 / costs, 0) / (size if shared else users)
        scores = (weights * utility(sinrs)).sum(-1).masked_fill(chosen, -1)
        score, user = scores.max(-1, keepdim=True)
        cost, chosen, pivot, pivot_left, pivot_mix = (
            rows.take_along_dim(user[..., None], 1)[:, 0]
            for rows in (costs, members, residual, left, torch.where(own, -1, mix))
        )
        overlap = residual @ (pivot.conj() / pivot_left)[..., None]
        residual = residual - overlap * pivot[:, None]
        mix = mix - overlap * pivot_mix[:, None]
        best = torch.where(score > best_score, chosen, best)
        best_score = torch.maximum(score, best_score)
    return best
