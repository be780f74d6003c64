"""The ways in which a file's arrays could be the three links, judged by their shapes."""

import math
import shlex
from collections import Counter
from collections.abc import Iterator
from itertools import permutations, product
from typing import NamedTuple

from risbc_torch.files.links import AXES
from risbc_torch.model.channels import MAX_ANTENNAS, MAX_ELEMENTS, MAX_USERS

# The search is cubic in the number of arrays, so it takes only the largest.
_MAX_CANDIDATES = 24
_MAX_TRIALS = 50_000

_LIMITS = {"N": MAX_ELEMENTS, "M": MAX_ANTENNAS, "K": MAX_USERS}


class Candidate(NamedTuple):
    """An array that could be a link; `real` if an axis of length 2 could hold its parts."""

    source: str
    shape: tuple[int, ...]
    real: bool


class Reading(NamedTuple):
    """A candidate with a letter for each axis."""

    candidate: Candidate
    axes: str
    sizes: dict[str, int]


class Mapping(NamedTuple):
    """Readings of `bs_ris`, `ris_user` and perhaps `direct` that agree in their sizes."""

    readings: tuple[Reading, ...]
    sizes: dict[str, int]

    @property
    def flags(self) -> str:
        """The mapping as flags for a shell."""
        return " ".join(
            f"--{role.replace('_', '-')} {shlex.quote(f'{each.candidate.source}:{each.axes}')}"
            for role, each in zip(AXES, self.readings, strict=False)
        )

    @property
    def ties(self) -> list[str]:
        """Equal sizes within one array, such as `N = B = 100`, whose order no shape can tell."""
        found: dict[str, None] = {}
        for reading in self.readings:
            for size, count in Counter(reading.sizes.values()).items():
                if size > 1 and count > 1:
                    letters = [key for key in "KMNBC" if reading.sizes.get(key) == size]
                    found[" = ".join([*letters, str(size)])] = None
        return list(found)


def fitting_mappings(candidates: list[Candidate]) -> tuple[list[Mapping], int]:
    """The mappings that fit, the likelier first, and how many of the largest arrays were tried."""
    largest = sorted(candidates, key=lambda each: -math.prod(each.shape))[:_MAX_CANDIDATES]
    while sum(len(directs) for *_, directs in _pairs(largest)) > _MAX_TRIALS:
        largest.pop()
    found = []
    for f, g, directs in _pairs(largest):
        whole = [mapping for d in directs if (mapping := _join(f, g, d))]
        found += whole or [mapping for mapping in [_join(f, g)] if mapping]
    return sorted(found, key=_rank), len(largest)


def _pairs(candidates: list[Candidate]) -> Iterator[tuple[Reading, Reading, list[Reading]]]:
    """The surface's two links where they agree in N, with the direct links of their K and M."""
    first, second, third = (
        [reading for each in candidates for reading in _readings(each, axes)]
        for axes in AXES.values()
    )
    by_sizes: dict[tuple[int, int], list[Reading]] = {}
    for reading in third:
        by_sizes.setdefault((reading.sizes["K"], reading.sizes["M"]), []).append(reading)
    for f, g in product(first, second):
        if f.sizes["N"] == g.sizes["N"]:
            yield f, g, by_sizes.get((g.sizes["K"], f.sizes["M"]), [])


def _readings(candidate: Candidate, letters: str) -> Iterator[Reading]:
    shape = candidate.shape
    while len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]
    seen = set()
    for order in permutations(letters + "C" * candidate.real, len(shape)):
        sizes = dict.fromkeys(letters, 1) | dict(zip(order, shape, strict=True))
        key = tuple(letter if sizes[letter] > 1 else "" for letter in order)
        within = all(size <= _LIMITS.get(letter, size) for letter, size in sizes.items())
        if within and sizes.get("C", 2) == 2 and key not in seen:
            seen.add(key)
            yield Reading(candidate, "".join(order), sizes)


def _join(*readings: Reading) -> Mapping | None:
    names = [name for reading in readings for name in reading.candidate.source.split(",")]
    counts = {reading.sizes["B"] for reading in readings} - {1}
    sizes = readings[0].sizes | readings[1].sizes | {"B": max(counts, default=1)}
    # Any two matrices with a common side would fit as batches of vectors. So a batch needs an
    # array with all three axes, and a surface more than one element.
    batched = not counts or any(len(each.axes.replace("C", "")) == 3 for each in readings)
    if len(set(names)) < len(names) or len(counts) > 1 or not batched or sizes["N"] == 1:
        return None
    return Mapping(readings, {letter: sizes[letter] for letter in "BNMK"})


def _rank(mapping: Mapping) -> tuple[int, ...]:
    """Likelier: more of the data used, B in every link and at an end, and N ≥ M ≥ K."""
    n, m, k = (mapping.sizes[letter] for letter in "NMK")
    used = sum(math.prod(reading.candidate.shape) for reading in mapping.readings)
    shared = sum(reading.sizes["B"] < mapping.sizes["B"] for reading in mapping.readings)
    inner = sum("B" in reading.axes[1:-1] for reading in mapping.readings)
    return (-used, shared, inner, (n < m) + (n < k) + (m < k))
