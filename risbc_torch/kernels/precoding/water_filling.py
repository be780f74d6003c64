"""Water-filling: `precoding.water_filling`."""

import math

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.arrays import SmallReals


@compiled
def water_fill(
    gains: SmallReals, weights: SmallReals, budget: float, heights: SmallReals, powers: SmallReals
) -> None:
    """Add `budget` to the powers so as to maximize Σ weights · log(1 + powers · gains).

    Heights count from the lowest, so that a low SNR does not round the budget away.
    """
    count, lowest, level = len(powers), math.inf, math.inf
    for k in range(count):
        heights[k] = (powers[k] + 1 / max(gains[k], 1e-77)) / max(weights[k], 1e-77)
        lowest = min(lowest, heights[k])
    for top in range(count):
        volume, width = budget, 0.0
        for k in range(count):
            if heights[k] <= heights[top]:
                volume += weights[k] * (heights[k] - lowest)
                width += weights[k]
        level = min(level, volume / width)
    for k in range(count):
        powers[k] += weights[k] * max(level - (heights[k] - lowest), 0.0)
