"""Which arrays are named as links.

Shapes cannot tell: with M and K swapped, each link of the surface fits in the other's place.
"""

import re
from typing import NamedTuple

from risbc_torch.files.formats.variables import Variable
from risbc_torch.files.mappings.grammar import LINKS

_BS, _RIS, _USER, _TO = "(bs|ap|tx)", "(ris|irs)", "(users?|ue|rx)", "_?(to_?|2)?"
_PREFIX = "([afgh]|channels?)?_?"
# Names that can mean only one link.
_EXPLICIT = {
    "bs_ris": f"{_PREFIX}{_BS}{_TO}{_RIS}",
    "ris_user": f"{_PREFIX}{_RIS}{_TO}{_USER}",
    "cascaded": f"{_PREFIX}cascaded?",
    "direct": f"{_PREFIX}({_BS}{_TO}{_USER}|direct)",
}
# The symbols of papers, which some authors use the other way round.
_CUSTOMARY = {
    "bs_ris": "f|h_?b[ri]|forward",
    "ris_user": "h(_?|i_)r|h_?[ri]u|backward",
    "direct": "d|h(_?|i_)d|h_?bu",
}


class Array(NamedTuple):
    """A numeric variable. `source` is what a mapping calls it, and `name` what its author did."""

    source: str
    name: str
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def parent(self) -> str:
        """The struct or group that holds it."""
        return re.sub(r"[^./]*$", "", self.name)

    def is_called(self, pattern: str) -> bool:
        """Whether the last field of its name matches."""
        field = self.name.removeprefix(self.parent)
        return bool(re.fullmatch(f"({pattern})(_all)?", field, re.IGNORECASE))


def arrays_of(variables: dict[str, Variable]) -> list[Array]:
    """The variables that could be links: all that hold numbers, but for single real ones."""
    return [
        Array(name, name, variable.shape, "complex" in variable.kind)
        for name, variable in variables.items()
        if variable.fetch and variable.size > (0 if "complex" in variable.kind else 1)
    ]


def named_links(arrays: list[Array], customary: bool) -> dict[str, Array]:
    """Each link whose name just one array has. `customary` admits the symbols of papers."""
    claims = {role: [each for each in arrays if each.is_called(_EXPLICIT[role])] for role in LINKS}
    if customary:
        # A real d is a distance, and a real f a frequency.
        complex_arrays = [each for each in arrays if each.is_complex]
        for role, pattern in _CUSTOMARY.items():
            claims[role] = claims[role] or [a for a in complex_arrays if a.is_called(pattern)]
        # G leads to the surface in (G, Hr, Hd), and away from it in (F, G, D).
        role = "bs_ris" if claims["ris_user"] else "ris_user"
        if not any(each.is_called(_EXPLICIT[role]) for each in claims[role]):
            claims[role] += [each for each in complex_arrays if each.is_called("g")]
    # A field `direct` of another struct than the surface's is as likely a result.
    if parents := {each.parent for each in claims["bs_ris"] + claims["ris_user"]}:
        claims["direct"] = [each for each in claims["direct"] if each.parent in parents]
    return {role: claim[0] for role, claim in claims.items() if len(claim) == 1}
