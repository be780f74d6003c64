"""The objective of the orthogonal model, as a function of the users' normalized gains ‖h_k‖²."""

import torch
from torch import Tensor

from risbc_torch.problems.weighted_sum import WeightedSum

# In ranking the starts, a demand counts as missed past this share.
MISSED_SHARE = 1e-2


def gain_slopes(objective: WeightedSum, snr: Tensor, gains: Tensor) -> Tensor:
    """The objective's slopes in the gains, scaled so that Σ slope · gain = 1.

    Under a total budget, a gain that grows by some share frees that share of the user's power.
    So the slope is power / gain for every objective, with `min_sinr` met or still out of reach.
    """
    gains = gains + 1e-12
    if objective.separate_budgets:
        shares = objective.weights * snr * gains
        shares = shares / (shares.sum(-1, keepdim=True) + 1e-300)
    else:
        shares = objective.split_power(snr * gains)
    return shares.to(gains.dtype) / gains


def model_value(objective: WeightedSum, whitened: Tensor) -> Tensor:
    """The objective of whitened gains; where demands are missed, minus the worst share."""
    sinrs = objective.split_power(whitened) * whitened
    if not objective.has_demands:
        return objective.value(sinrs)
    shortfall = ((objective.demands - sinrs) / objective.demands.clamp(min=1e-300)).amax(-1)
    return torch.where(shortfall > MISSED_SHARE, -shortfall, objective.value(sinrs))
