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
from risbc_torch.kernels.language.binary import as_bits, lowest_bit
from risbc_torch.kernels.language.lanes import largest, maximum, where
from risbc_torch.kernels.language.records import Arena, Record

# A long row is dealt into so many piles. With twice the leaders, few other entries pass the sieve.
PILES = 32
_MOST_SIFTED = 2 * PILES
_LOWEST = -3e38


class Leaders(Record):
    """The first `count` items, by falling score."""

    items: list[int]
    scores: ExactReals
    count: int


class Sieve(Record):
    """Working arrays of `find_leaders`."""

    piles: Reals  # the highest score of each
    items: list[int]  # that have passed
    scores: Reals
    ranks: Reals


def new_sieve(arena: Arena) -> Sieve:
    """Room to find up to `PILES` leaders."""
    most = _MOST_SIFTED
    return Sieve(arena, piles=PILES, items=[0] * most, scores=most, ranks=most)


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

    The branches of `offer` cannot be foreseen. Here the few entries that pass a bar are ranked by
    counting, and only a row with many equal scores is left to `offer`.
    """
    wanted, count = len(leaders.items), 0
    bar = _bar(scores, sieve.piles, wanted)
    for word in range((len(scores) + 63) >> 6):
        first, passed = 64 * word, 0
        for block in range((min(len(scores) - first, 64) + SINGLE_WIDTH - 1) // SINGLE_WIDTH):
            part = scores[block_of(scores, first + block * SINGLE_WIDTH)]
            passed |= (as_bits(part > bar) | as_bits(part == bar)) << block * SINGLE_WIDTH
        while passed:
            place, slot = first + lowest_bit(passed), min(count, _MOST_SIFTED - 1)
            sieve.items[slot], sieve.scores[slot] = place, scores[place]
            passed, count = passed & (passed - 1), count + 1
    leaders.count = 0
    if count > _MOST_SIFTED:
        for place in range(len(scores)):
            if scores[place] >= bar:
                offer(leaders, place, scores[place])
        return
    _rank(head(sieve.scores, count), sieve.ranks)
    for index in range(count):
        if sieve.ranks[index] < wanted:
            leaders.items[int(sieve.ranks[index])] = sieve.items[index]
    leaders.count = min(count, wanted)


@inlined
def _bar(scores: Reals, piles: Reals, wanted: int) -> float:
    """A score that the `wanted` best reach: the lowest top of so many piles with the highest."""
    for block in range(PILES // SINGLE_WIDTH):
        first, top = block * SINGLE_WIDTH, _LOWEST
        for row in range((len(scores) - first + PILES - 1) // PILES):
            top = maximum(scores[block_of(scores, first + row * PILES)], top)
        piles[block_of(piles, first)] = top
    depth = -math.inf
    for b in blocks(piles):
        tops, higher = piles[b], 0 * positions(b)
        for pile in range(PILES):
            higher = where(tops < piles[pile], higher + 1, higher)
        depth = maximum(where(higher < wanted, -tops, -math.inf), depth)
    return -largest(depth)


@inlined
def _rank(scores: Reals, ranks: Reals) -> None:
    """For each score, how many are higher, or equal and earlier."""
    for b in blocks(scores):
        block, places = scores[b], positions(b)
        higher = earlier = 0 * places
        for index in range(len(scores)):
            later = where(places > index, block, math.inf)
            higher = where(block < scores[index], higher + 1, higher)
            earlier = where(later == scores[index], earlier + 1, earlier)
        ranks[b] = higher + earlier
