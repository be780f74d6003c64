"""The global maximum of a smooth function with few peaks, on the unit interval or square.

A grid finds the peaks, and the highest few are each refined by ever finer grids, so that a near
tie between two peaks is decided on their true heights. The work is fixed: nothing is read back.

The refinement is our own.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

# The first grid has so many points on a line, and along each side of a square.
LINE_POINTS, SIDE_POINTS = 129, 33
PEAKS = 3
WINDOW = 9
# A window reaches 4/3 of the last spacing to each side, which lets it follow a slanted ridge.
SHRINK = 3
ROUNDS = 14


def maximize_on_line(values: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The best place, (B, 1). `values` maps places (B, P, 1, G) to (B, P, G).

    `like` gives B, the device and the precision.
    """
    return _maximize(lambda places: values(places)[..., None], like, 1, LINE_POINTS)


def maximize_on_square(values: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The best place, (B, 2). `values` maps two axes (B, P, 2, G) to their table (B, P, G, G)."""
    return _maximize(values, like, 2, SIDE_POINTS)


def _maximize(values: Callable[[Tensor], Tensor], like: Tensor, axes: int, points: int) -> Tensor:
    grid = torch.linspace(0, 1, points, dtype=like.dtype, device=like.device)
    window = torch.arange(WINDOW, dtype=like.dtype, device=like.device) - WINDOW // 2
    places = grid.expand(len(like), 1, axes, points)
    table = values(places)
    peaks = table.masked_fill(table < max_pool2d(table, 3, 1, 1), -torch.inf)
    centres = _places_at(places, peaks.flatten(1).topk(PEAKS).indices)
    spacing = 1 / (points - 1)
    for _ in range(ROUNDS):
        spacing /= SHRINK
        places = (centres + spacing * window).clamp(0, 1)
        heights, cells = values(places).flatten(2).max(-1)
        centres = _places_at(places, cells)
    return centres[..., 0].take_along_dim(heights.argmax(1)[:, None, None], 1)[:, 0]


def _places_at(places: Tensor, cells: Tensor) -> Tensor:
    """The coordinates (B, P, axes, 1) of cells (B, P) of the flattened tables."""
    axes, points = places.shape[2:]
    steps = [cells] if axes == 1 else [cells // points, cells % points]
    return places.take_along_dim(torch.stack(steps, -1)[..., None], -1)
