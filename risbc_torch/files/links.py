"""One link of the channels, as a user maps it to variables and axes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from risbc_torch.files.selection import as_slices
from risbc_torch.files.variables import Variable
from risbc_torch.model.errors import InputError

# Each link's axes in `Channels`. A mapping may also use C, for real and imaginary parts.
AXES = {"bs_ris": "BNM", "ris_user": "BKN", "direct": "BKM"}


def split_mapping(role: str, text: object) -> tuple[str, str]:
    """The source and the axes of a mapping such as `G_all:NMB`."""
    source, _, axes = text.rpartition(":") if isinstance(text, str) else ("", "", "")
    axes = axes.strip().upper()
    if not source or not axes or len(set(axes)) < len(axes) or set(axes) - set(AXES[role] + "C"):
        raise InputError(
            f"Cannot read {role} {text!r}. Write NAME:AXES, such as H:{AXES[role]}, with the "
            f"letters {', '.join(AXES[role])} each at most once, in the array's order (B "
            "realizations, N elements, M antennas, K users; C for real and imaginary parts)."
        )
    return source, axes


@dataclass(frozen=True)
class Link:
    """A variable, or its real and imaginary parts, with a letter for each axis.

    Attributes:
        label: the link and its mapping, for messages.
        places: the variable's axis for each letter. A letter that is missing has size 1.
    """

    role: str
    label: str
    parts: tuple[Variable, ...]
    places: dict[str, int]

    def size(self, letter: str) -> int:
        """The length of the axis with that letter."""
        return self.parts[0].shape[self.places[letter]] if letter in self.places else 1

    def read(self, realizations: Sequence[int]) -> np.ndarray:
        """Those realizations, with the axes of `Channels`; just one if all share the link."""
        runs = as_slices(realizations) if self.size("B") > 1 else [slice(None)]
        blocks = [self._block(run) for run in runs]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def _block(self, run: slice) -> np.ndarray:
        rank = len(self.parts[0].shape)
        index = tuple(run if axis == self.places.get("B") else slice(None) for axis in range(rank))
        letters = "C" + AXES[self.role]
        order = [self.places[letter] for letter in letters if letter in self.places]
        order += [axis for axis in range(rank) if axis not in order]
        shape = [-1 if letter == "B" else self.size(letter) for letter in letters]
        planes = [
            plane
            for part in self.parts
            for plane in part.read(index).transpose(order).reshape(shape)
        ]
        if len(planes) == 1:
            return planes[0]
        if any(np.iscomplexobj(plane) for plane in planes):
            raise InputError(f"{self.label} is complex already. Name one array, without C.")
        values = np.empty(planes[0].shape, np.result_type(*planes, np.complex64))
        values.real, values.imag = planes
        return values


def make_link(role: str, source: str, axes: str, parts: Sequence[Variable], matlab: bool) -> Link:
    """Match the letters to the shape, allowing for axes of size 1 that are dropped or spare."""
    shape, label = parts[0].shape, f"{role} {source}:{axes}"
    if parts[-1].shape != shape:
        raise InputError(
            f"The parts of {label} differ in shape: {shape} and {parts[-1].shape}. Name the real "
            "and the imaginary part of one array."
        )
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    named: Sequence[int]
    if all(axis < len(axes) for axis in long_axes) and (matlab or len(axes) <= len(shape)):
        named = range(len(shape))
    elif len(long_axes) == len(axes):
        named = long_axes
    else:
        raise InputError(
            f"{label} names {len(axes)} axes, but the array has shape {shape}. Give one letter "
            "for each axis."
        )
    link = Link(role, label, tuple(parts), dict(zip(axes, named, strict=False)))
    if "C" in axes and (link.size("C") != 2 or len(parts) > 1):
        raise InputError(
            f"In {label}, C must be an axis of length 2 in one real array; the shape is {shape}."
        )
    return link


def agreed_sizes(links: Sequence[Link]) -> dict[str, int]:
    """B, N, M and K, once all links are seen to agree on them."""
    sizes = {}
    for letter in "BNMK":
        found = {link.size(letter) for link in links if letter in AXES[link.role]}
        if len(found - {1} if letter == "B" else found) > 1:
            claims = "; ".join(
                f"{letter} = {link.size(letter)} in {link.label} of shape {link.parts[0].shape}"
                for link in links
                if letter in AXES[link.role]
            )
            raise InputError(
                f"The axes are inconsistent: {claims}. Check the order of the axes; risbc inspect "
                "lists the mappings that fit."
            )
        sizes[letter] = max(found)
    return sizes
