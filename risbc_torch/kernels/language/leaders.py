"""The few best of a stream of numbered candidates, as `topk` finds them."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    SINGLE_WIDTH,
    ExactReals,
    Reals,
    block_of,
    blocks,
    head,
    positions,
)
from risbc_torch.kernels.language.lanes import maximum, where
from risbc_torch.kernels.language.records import Arena, Record

# A long row is dealt into so many piles. With twice the leaders, few other entries pass the sieve.
_PILES = 32
_MOST_SIFTED = 2 * _PILES


class Leaders(Record):
    """The first `count` items, by falling score."""

    items: list[int]
    scores: ExactReals
    count: int


class Sieve(Record):
    """Working arrays of `find_leaders`."""

    piles: Reals  # the highest score of each
    order: list[int]  # of the piles, by that
    items: list[int]  # that have passed
    scores: Reals
    ranks: Reals


def new_sieve(arena: Arena) -> Sieve:
    """Room to find up to 32 leaders."""
    most = _MOST_SIFTED
    return Sieve(
        arena, piles=_PILES, order=[0] * _PILES, items=[0] * (most + 1), scores=most, ranks=most
    )


def new_leaders(arena: Arena, most: int) -> Leaders:
    """Room for the `most` best."""
    return Leaders(arena, items=[0] * most, scores=most)


@inlined
def offer(leaders: Leaders, item: int, score: float) -> None:
    """Keep the item if it is among the best. Of equals, the earlier one leads."""
    if leaders.count < len(leaders.items) or score > leaders.scores[leaders.count - 1]:
        _insert(leaders, item, score)


@compiled
def _insert(leaders: Leaders, item: int, score: float) -> None:
    items, scores = leaders.items, leaders.scores
    leaders.count = min(leaders.count + 1, len(items))
    place = leaders.count - 1
    while place and score > scores[place - 1]:
        items[place], scores[place] = items[place - 1], scores[place - 1]
        place -= 1
    items[place], scores[place] = item, score


@compiled
def find_leaders(leaders: Leaders, scores: Reals, sieve: Sieve) -> None:
    """The places of the highest finite scores, whose padding must be −∞. Keeps no `scores`.

    The branches of `offer` cannot be foreseen, and this has none: the c leaders lie in the c piles
    with the highest tops, and reach the lowest of those. The few that do are ranked by counting.
    """
    piles, wanted, bar, count = sieve.piles, len(leaders.items), -3e38, 0
    for b in blocks(piles):
        piles[b] = bar
    for first in range(0, len(scores), SINGLE_WIDTH):
        b = block_of(piles, first % _PILES)
        piles[b] = maximum(scores[block_of(scores, first)], piles[b])
    _count_higher(piles, sieve.ranks)
    for pile in range(_PILES):
        sieve.order[int(sieve.ranks[pile])] = pile
    bar, last = piles[sieve.order[wanted - 1]], len(scores) - 1
    for rank in range(wanted):
        for row in range(last // _PILES + 1):
            place = row * _PILES + sieve.order[rank]
            sieve.items[min(count, _MOST_SIFTED)] = place
            count += (place <= last) & (scores[min(place, last)] >= bar)
    leaders.count = 0
    if count > _MOST_SIFTED:
        for place in range(len(scores)):
            if scores[place] >= bar:
                offer(leaders, place, scores[place])
        return
    for index in range(count):
        sieve.scores[index] = scores[sieve.items[index]]
    _count_higher(head(sieve.scores, count), sieve.ranks)
    for index in range(count):
        if sieve.ranks[index] < wanted:
            leaders.items[int(sieve.ranks[index])] = sieve.items[index]
    leaders.count = min(count, wanted)


@compiled
def _count_higher(scores: Reals, ranks: Reals) -> None:
    """For each score, how many are higher, or equal and earlier."""
    for b in blocks(scores):
        block, places, higher = scores[b], positions(b), 0.0
        ones = 0 * places + 1
        for index in range(len(scores)):
            tied = where(where(places > index, block, math.inf) == scores[index], ones, 0.0)
            higher += where(block < scores[index], ones, tied)
        ranks[b] = higher
