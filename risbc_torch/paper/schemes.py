"""What each method is called in the paper's figures."""

from typing import Any

from risbc_torch.report.looks import LOOKS

SCHEMES = {
    "admm": "ADMM",
    "admm-literal": "ADMM, literal schedule",
    "sdr": "SDR, solved draws only",
    "bound": "Bound of the relaxation",
    "fp": "FP with continuation",
    "fp-published": "FP as published",
    "fp-equal-time": "FP in ADMM's time",
    "random-ris": "Random RIS",
    "dft-ris": "DFT RIS",
    "no-ris": "No RIS",
    "zero-forcing": "No RIS, zero forcing",
    "orthogonal": "orthogonal (ours)",
    "joint": "joint (ours)",
    "max-min": "max-min boundary (ours), 2 W in total",
}


def line_of(method: str) -> dict[str, Any]:
    """Keywords of `Axes.plot` for a method."""
    return LOOKS[method].line() | {"label": SCHEMES[method]}
