"""The global maximum of a smooth function on the unit interval: `precoding.two_user_search`."""

import math
from collections.abc import Callable
from typing import Any

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.leaders import Leaders, offer
from risbc_torch.kernels.numerics.linalg import clamp
from risbc_torch.precoding.two_user_search import LINE_POINTS, ROUNDS, SHRINK, WINDOW


@compiled
def maximize_on_line(value_at: Callable, data: Any, peaks: Leaders) -> float:
    """The best place for `value_at(data, place)`, by finer grids around the highest `peaks`."""
    last, before, here = LINE_POINTS - 1, -math.inf, value_at(data, 0.0)
    peaks.count = 0
    for index in range(LINE_POINTS):
        after = value_at(data, (index + 1) / last) if index < last else -math.inf
        if here >= max(before, after):
            offer(peaks, index, here)
        before, here = here, after
    best, highest = 0.0, -math.inf
    for rank in range(peaks.count):
        top, height, spacing = peaks.items[rank] / last, peaks.scores[rank], 1 / last
        for _ in range(ROUNDS):
            centre, spacing = top, spacing / SHRINK
            for index in range(WINDOW):
                place = clamp(centre + spacing * (index - WINDOW // 2), 0.0, 1.0)
                value = height if place == centre else value_at(data, place)
                if value > height:
                    top, height = place, value
        if height > highest:
            best, highest = top, height
    return best
