"""How each method is named and drawn: the same in every figure, and distinct in grey."""

from typing import Any, NamedTuple


class Scheme(NamedTuple):
    """A method's name in legends, and its line."""

    name: str
    colour: str
    dashes: Any
    marker: str
    size: float = 4.0
    filled: bool = False


# Curves that tend to coincide have markers of different sizes; ours are the filled ones.
SCHEMES = {
    "admm": Scheme("ADMM", "#000000", "-", "o", 7),
    "admm-literal": Scheme("ADMM, literal schedule", "#000000", ":", "X", 5),
    "sdr": Scheme("SDR, solved draws only", "#cc3311", "--", ">", 5),
    "bound": Scheme("Bound of the relaxation", "#777777", ":", ""),
    "fp": Scheme("FP with continuation", "#d55e00", "-", "s", 5),
    "fp-published": Scheme("FP as published", "#e69f00", ":", "d", 4.5),
    "fp-equal-time": Scheme("FP in ADMM's time", "#d55e00", "--", "+", 6),
    "random-ris": Scheme("Random RIS", "#aa4499", "--", "^", 5.5),
    "dft-ris": Scheme("DFT RIS", "#8c6d00", "-.", "v"),
    "no-ris": Scheme("No RIS", "#555555", (0, (5, 1, 1, 1, 1, 1)), "x"),
    "zero-forcing": Scheme("No RIS, zero forcing", "#555555", "none", "1", 6),
    "orthogonal": Scheme("orthogonal (ours)", "#0072b2", (0, (2, 3)), "D", 2.2, filled=True),
    "joint": Scheme("joint (ours)", "#009e73", "-.", "*", 5.5, filled=True),
    "max-min": Scheme(
        "max-min boundary (ours), 2 W in total", "#332288", "-", "p", 3.5, filled=True
    ),
}


def line_of(method: str) -> dict[str, Any]:
    """Keywords of `Axes.plot` for a method."""
    scheme = SCHEMES[method]
    return {
        "label": scheme.name,
        "color": scheme.colour,
        "linestyle": scheme.dashes,
        "marker": scheme.marker,
        "markersize": scheme.size,
        "markerfacecolor": scheme.colour if scheme.filled else "none",
    }
