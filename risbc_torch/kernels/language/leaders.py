"""The few best of a stream of numbered candidates, as `topk` finds them."""

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import ExactReals
from risbc_torch.kernels.language.records import Arena, Record


class Leaders(Record):
    """The first `count` items, by falling score."""

    items: list[int]
    scores: ExactReals
    count: int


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
