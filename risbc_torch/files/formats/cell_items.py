"""The brackets that pick items of cells: `{2}` and `(2)` count from 1, and `[1]` from 0."""

import re
from typing import NamedTuple

from risbc_torch.model.errors import InputError

NUMBER = r"-?[0-9]{1,15}"
_INDEX = rf" *(?:{NUMBER}|end|:) *"
_INDICES = rf"{_INDEX}(?:,{_INDEX})*"
ITEM = re.compile(rf"\{{{_INDICES}\}}|\({_INDICES}\)|\[{_INDICES}\]")


class Item(NamedTuple):
    """A choice among cells. An index counts from 0, or back from -1; None takes them all."""

    text: str
    indices: tuple[int | None, ...]


def split_item(path: str) -> tuple[Item, str] | None:
    """The item with which a part of a name begins, and what follows it."""
    match = ITEM.match(path)
    if match is None:
        return None
    text, first = match[0], int(path[0] != "[")
    words = [word.strip() for word in text[1:-1].split(",")]
    if first and any(word not in (":", "end") and int(word) < 1 for word in words):
        raise InputError(f"{text} counts from 1, as in MATLAB. Square brackets count from 0.")
    indices = [None if w == ":" else -1 if w == "end" else int(w) - first for w in words]
    return Item(text, tuple(indices)), path[match.end() :]
