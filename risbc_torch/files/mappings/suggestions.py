"""The ways in which arrays could be the links, judged by their shapes, names and values."""

import math
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, permutations
from typing import NamedTuple

from risbc_torch.files.formats.cell_items import ITEM
from risbc_torch.files.mappings.grammar import LINKS
from risbc_torch.model.channels import MAX_ANTENNAS, MAX_ELEMENTS, MAX_USERS

# The search is cubic in the number of arrays, so it takes only the largest.
_MAX_CANDIDATES = 24
_MAX_TRIALS = 50_000
# So few numbered arrays may also be links of their own, and not one per user.
_FEW_ARRAYS = 3

_LIMITS = {"N": MAX_ELEMENTS, "M": MAX_ANTENNAS, "K": MAX_USERS}
_USUAL_NAMES = {
    "bs_ris": r"bs_?(ris|irs)|forward|(^|h|_)b[ri]($|_)|^f$",
    "ris_user": r"(ris|irs)_?u|backward|(^|h|_)[ri]u($|_)|(^h|_)r($|_)",
    "cascaded": r"casc|^c$",
    "direct": r"direct|bs_?u|(^|h|_)(d|bu)($|_)",
}


class Candidate(NamedTuple):
    """An array that could be a link.

    Attributes:
        sources: its name in a mapping; several if each user has an array of this shape.
        real: whether an axis of length 2 could hold its real and imaginary parts.
        batch_last: whether its format's custom is to put the realizations last.
        phases: whether all its entries have modulus 1, as a line of sight has, and a design.
        doubtful: whether it looks like something other than a channel.
        odd_rows: each (axis, index) of a first or last row whose power is unlike the others'.
        files: over how many files it is spread.
        origin: tells the files apart, where candidates of several are tried together.
    """

    sources: tuple[str, ...]
    shape: tuple[int, ...]
    real: bool
    batch_last: bool
    phases: bool = False
    doubtful: bool = False
    odd_rows: frozenset[tuple[int, int]] = frozenset()
    files: int = 1
    origin: int = 0

    @property
    def entries(self) -> int:
        """How many numbers it holds."""
        return math.prod(self.shape) * len(self.sources) * self.files

    @property
    def long_axes(self) -> list[int]:
        """Those that need a letter."""
        return [axis for axis, size in enumerate(self.shape) if size > 1]


class Guess(NamedTuple):
    """A candidate as one link, with a letter or a digit for each of its long axes."""

    role: str
    candidate: Candidate
    axes: str
    sizes: dict[str, int]

    def lengths(self, letter: str) -> tuple[int, ...]:
        """Those of the axes that have this letter or digit."""
        pairs = zip(self.candidate.long_axes, self.axes, strict=False)
        return tuple(self.candidate.shape[axis] for axis, each in pairs if each == letter)


class Suggestion(NamedTuple):
    """Guesses that agree in their sizes. `row` is where cascaded channels hold the direct link."""

    guesses: tuple[Guess, ...]
    sizes: dict[str, int]
    row: int | None = None

    @property
    def flags(self) -> str:
        """The mappings as flags for a shell."""
        links = [(each.role, each.candidate.sources, each.axes or "M") for each in self.guesses]
        if self.row is not None:
            _, sources, axes = links[0]
            index = str(self.row) if self.row < 10 and "0" not in axes else f"[{self.row}]"
            links.append(("direct", sources, axes.replace("N", index)))
        return " ".join(
            f"--{role.replace('_', '-')} {shlex.quote(f'{source}:{axes}')}"
            for role, sources, axes in links
            for source in sources
        )

    @property
    def origins(self) -> set[int]:
        """Those of its candidates."""
        return {guess.candidate.origin for guess in self.guesses}

    @property
    def ties(self) -> list[str]:
        """Equal sizes within one array, such as `N = B = 100`, whose order no shape can tell."""
        found: dict[str, None] = {}
        for guess in self.guesses:
            sizes = {key: guess.sizes[key] for key in "KMNBC" if key in guess.axes}
            for size, count in Counter(sizes.values()).items():
                if count > 1:
                    letters = [key for key in sizes if sizes[key] == size]
                    found[" = ".join([*letters, str(size)])] = None
        return list(found)


class Fit(NamedTuple):
    """The mappings that fit, the likelier first, and how many small arrays were not tried."""

    suggestions: list[Suggestion]
    untried: int


def suggest(arrays: Iterable[Candidate]) -> Fit:
    """Every way to read the arrays as channels."""
    candidates = list(_with_users(arrays))
    largest = sorted(candidates, key=lambda each: -each.entries)[:_MAX_CANDIDATES]
    # Axes are picked or merged only if some array has more of them than a link.
    spare = any(len(each.long_axes) > 3 for each in largest)
    guesses = [guess for each in largest for role in LINKS for guess in _guesses(each, role, spare)]
    while largest and _too_many(guesses):
        smallest = largest.pop()
        guesses = [guess for guess in guesses if guess.candidate is not smallest]
    found = []
    for surface, directs in _surfaces(guesses):
        whole = [each for direct in directs if (each := _join(*surface, direct))]
        found += whole
        if all(_doubtful(each.guesses[-1]) for each in whole) and (alone := _join(*surface)):
            found += [alone, *_stacked(alone)]
    found += [each for guess in guesses if guess.role == "direct" and (each := _join(guess))]
    # Nearly any array fits as cascaded or direct channels, so those must explain the most.
    most = max(map(_explained, found), default=0)
    kept = [each for each in found if each.guesses[0].role == "bs_ris" or _explained(each) == most]
    return Fit(sorted(kept, key=_rank), len(candidates) - len(largest))


def _with_users(candidates: Iterable[Candidate]) -> Iterator[Candidate]:
    """The candidates, and those of one shape that differ only in a number as one per user."""
    groups = defaultdict(list)
    for each in candidates:
        groups[re.sub(r"[0-9]+", "#", each.sources[0]), each.shape].append(each)
    for group in groups.values():
        if 1 < len(group) <= MAX_USERS:
            # Shorter first, so that h2 comes before h10.
            names = sorted((each.sources[0] for each in group), key=lambda name: (len(name), name))
            yield group[0]._replace(sources=tuple(names))
        yield from group[:_FEW_ARRAYS]


def _guesses(candidate: Candidate, role: str, spare: bool) -> Iterator[Guess]:
    users, lengths = len(candidate.sources), [candidate.shape[i] for i in candidate.long_axes]
    if users > 1 and "K" not in LINKS[role]:
        return
    letters = LINKS[role].replace("K", "K" * (users == 1)) + "C" * candidate.real
    extras = ["", "0", "N" * ("N" in letters)] if spare and len(lengths) > 2 else [""]
    orders = {
        "".join(each) for extra in extras for each in permutations(letters + extra, len(lengths))
    }
    for axes in sorted(orders):
        sizes = dict.fromkeys(letters, 1) | ({"K": users} if users > 1 else {})
        for letter, length in zip(axes, lengths, strict=True):
            sizes[letter] = sizes.get(letter, 1) * length
        sizes["B"] *= candidate.files
        within = all(size <= _LIMITS.get(letter, size) for letter, size in sizes.items())
        adjacent = axes.count("N") < 2 or "NN" in axes
        if within and adjacent and sizes.get("N") != 1 and ("C" not in axes or sizes["C"] == 2):
            yield Guess(role, candidate, axes, sizes)


def _surfaces(guesses: Sequence[Guess]) -> Iterator[tuple[tuple[Guess, ...], list[Guess]]]:
    """The surface's links where they agree in N, each with the direct links of their K and M."""
    directs, by_elements = defaultdict(list), defaultdict(list)
    for guess in guesses:
        if guess.role == "direct":
            directs[guess.sizes["K"], guess.sizes["M"]].append(guess)
        elif guess.role == "ris_user":
            by_elements[guess.sizes["N"]].append(guess)
    for guess in guesses:
        if guess.role == "cascaded":
            yield (guess,), directs[guess.sizes["K"], guess.sizes["M"]]
        elif guess.role == "bs_ris":
            for other in by_elements[guess.sizes["N"]]:
                yield (guess, other), directs[other.sizes["K"], guess.sizes["M"]]


def _too_many(guesses: Sequence[Guess]) -> bool:
    trials = 0
    return any((trials := trials + 1 + len(each)) > _MAX_TRIALS for _, each in _surfaces(guesses))


def _join(*guesses: Guess) -> Suggestion | None:
    counts = {guess.sizes["B"] for guess in guesses} - {1}
    if len(counts) > 1 or not _like_channels(guesses):
        return None
    picked = {guess.lengths("0") for guess in guesses} - {()}
    merged = {guess.lengths("N") for guess in guesses if "NN" in guess.axes}
    needed = any(len(each.axes.replace("C", "")) > len(LINKS[each.role]) for each in guesses)
    if len(picked) > 1 or len(merged) > 1 or ((picked or merged) and not needed):
        return None
    if any(_overlap(one.candidate, other.candidate) for one, other in combinations(guesses, 2)):
        return None
    sizes = {letter: size for guess in guesses for letter, size in guess.sizes.items()}
    sizes["B"] = max(counts, default=1)
    return Suggestion(guesses, {letter: sizes[letter] for letter in "BNMK" if letter in sizes})


def _like_channels(guesses: Sequence[Guess]) -> bool:
    """False for what a file of results would fit as well."""
    sure = [guess.candidate for guess in guesses if not _doubtful(guess)]
    if len(guesses) == 1 and (sure and sure[0].real) and "C" not in guesses[0].axes:
        return False
    # Phases in two shapes may be two lines of sight. In one shape they are designs.
    lines_of_sight = len({each.shape for each in sure if each.phases}) > 1
    return lines_of_sight or any(not each.phases and each.long_axes for each in sure)


def _overlap(one: Candidate, other: Candidate) -> bool:
    """Whether they share an array, or one is cells and the other an item of those cells."""
    if set(one.sources) & set(other.sources):
        return True
    names = one.sources[0], other.sources[0]
    picks = [sum(":" not in item for item in ITEM.findall(name)) for name in names]
    return picks[0] != picks[1] and ITEM.sub("", names[0]) == ITEM.sub("", names[1])


def _stacked(alone: Suggestion) -> Iterator[Suggestion]:
    """The same cascaded channels, with one of their rows as the direct link."""
    guess, elements = alone.guesses[0], alone.sizes["N"]
    if guess.role == "cascaded" and "NN" not in guess.axes and elements > 2:
        for row in [0] * _is_odd(guess, 0) + [elements - 1]:
            yield Suggestion(alone.guesses, alone.sizes | {"N": elements - 1}, row)


def _is_odd(guess: Guess, row: int) -> bool:
    return (guess.candidate.long_axes[guess.axes.index("N")], row) in guess.candidate.odd_rows


def _doubtful(guess: Guess) -> bool:
    return guess.candidate.doubtful or (guess.candidate.phases and guess.role == "direct")


def _explained(suggestion: Suggestion) -> int:
    """The entries that it accounts for. Phases are as often a design, and only break ties."""
    sure = [guess.candidate for guess in suggestion.guesses if not _doubtful(guess)]
    return sum(1 if each.phases else each.entries for each in sure)


def _rank(suggestion: Suggestion) -> tuple[int, ...]:
    """Likelier: more of the data explained, a plainer layout, the usual names, and N ≥ M ≥ K."""
    guesses, sizes, row = suggestion.guesses, suggestion.sizes, suggestion.row
    oddities = sum(_oddities(guess, sizes["B"]) for guess in guesses)
    oddities += len({"0" in guess.axes for guess in guesses}) - 1
    oddities += len(guesses) == 1 and guesses[0].role == "cascaded" and len(guesses[0].axes) < 4
    oddities -= row is not None and _is_odd(guesses[0], row)
    order = [sizes[letter] for letter in "NMK" if letter in sizes]
    disorder = sum(larger < smaller for larger, smaller in combinations(order, 2))
    unusual = sum(map(_unusual_order, guesses))
    named = sum(map(_has_usual_name, guesses))
    transposed = "MN" in guesses[0].axes
    return (-_explained(suggestion), oddities, -named, disorder + unusual, unusual, transposed)


def _oddities(guess: Guess, count: int) -> int:
    axes = guess.axes.replace("C", "")
    return sum(
        [
            guess.sizes["B"] < count,
            "B" in axes.replace("0", "")[1:-1],
            "0" in axes or "NN" in axes,
            guess.candidate.phases or guess.candidate.doubtful,
        ]
    )


def _unusual_order(guess: Guess) -> int:
    axes = guess.axes.replace("C", "")
    end = axes.replace("0", "")[-1:] if guess.candidate.batch_last else axes.replace("0", "")[:1]
    return ("B" in axes and end != "B") + ("0" in axes[:-1])


def _has_usual_name(guess: Guess) -> bool:
    name = re.split(r"[.:/]", re.sub(r"\d+|\.np[yz]$", "", guess.candidate.sources[0]))[-1]
    return bool(re.search(_USUAL_NAMES[guess.role], name, re.IGNORECASE))
