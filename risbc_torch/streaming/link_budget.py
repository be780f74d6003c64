"""Each user's SNR before any design, and warnings where it suggests mixed units."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from risbc_torch.model.channels import Channels, without_invalid
from risbc_torch.model.scales import to_decibels
from risbc_torch.numerics.tensors import norm2
from risbc_torch.problems.arguments import per_user
from risbc_torch.problems.base import Problem
from risbc_torch.scenarios.named import scenario

HIGH_SNR_DB = 70
LOW_SNR_DB = -10
WEAK_SURFACE_DB = 30
STRONG_SURFACE_DB = 60
HIGH_POWER = 500
LOW_POWER_DBM = -50
# The power of the table where the problem has none.
REFERENCE_POWER = 1.0
# kT at 290 K, over one hertz.
LEAST_NOISE = 3.9e-21
# With a noise this near 1 the units are normalized, and any power is a plain SNR.
NORMALIZED_NOISE = 1e-3

_TOO_STRONG = (
    "Is the path loss left out, are the channels already divided by the noise, or are watts and "
    "milliwatts mixed?"
)
_TOO_WEAK = (
    "Is the path loss counted twice (a power gain used as an amplitude), or are watts and "
    "milliwatts mixed?"
)


@dataclass(frozen=True)
class LinkBudget:
    """Mean SNRs in dB, (K,), if one user alone had all the power.

    Attributes:
        realizations: over how many they are taken.
        power: in watts; None if the problem has none, and `REFERENCE_POWER` is used.
        direct_db: through the direct link; None if there is none.
        random_db: through the surface with random phases.
        aligned_db: through the surface at most, with every element in phase.
        causes: each warning under a short name that is the same for all its values.
        lossless: whether the SNR is very high because path loss is left out on purpose.
    """

    realizations: int
    power: float | None
    direct_db: np.ndarray | None
    random_db: np.ndarray
    aligned_db: np.ndarray
    causes: dict[str, str]
    lossless: bool = False

    @property
    def warnings(self) -> list[str]:
        """The warnings, without their causes."""
        return list(self.causes.values())

    def lines(self, users: Sequence[int] | None = None) -> list[str]:
        """A table with one row per user, under the indices that `users` have in their file."""
        power = "all power" if self.power else f"{REFERENCE_POWER:g} W"
        lines = [
            f"SNR in dB with {power} on one user (mean of {self.realizations} realizations):",
            "  user   direct   surface, random phases   surface, at most",
        ]
        for row, user in enumerate(users or range(len(self.random_db))):
            direct, random, aligned = (
                "absent" if snr is None or snr[row] == -math.inf else f"{snr[row]:.1f}"
                for snr in (self.direct_db, self.random_db, self.aligned_db)
            )
            lines.append(f"  {user:4}   {direct:>6}   {random:>22}   {aligned:>16}")
        if self.lossless:
            lines.append(
                "This setting leaves out the path loss, as the source paper's SINR setting does.\n"
                "Gains near 1 meet a real receiver's noise, so SINRs are far above any real\n"
                "link's: 4e15 is 156 dB. A scenario's --set path_loss=scaled puts the loss in."
            )
        return lines if self.realizations else []


def link_budget(channels: Channels, problem: Problem, drawn_from: str | None = None) -> LinkBudget:
    """The budget of the finite realizations. `drawn_from` is their scenario's settings as JSON."""
    cleaned, finite = without_invalid(channels)
    count, power = int(finite.sum()), problem.power
    noise = per_user(problem, "noise", channels.sizes.users, channels.device)

    def snr_db(gain: torch.Tensor) -> np.ndarray:
        snr = gain.sum(0) / count * (power or REFERENCE_POWER) / noise
        return to_decibels(snr.numpy(force=True))

    links = cleaned._apply(lambda link: link.to(torch.complex128))
    if links.cascaded is None:
        paths = links.ris_user.abs() * norm2(links.bs_ris).sqrt()[:, None]
    else:
        paths = norm2(links.cascaded).sqrt()
    random, aligned = snr_db(paths.square().sum(-1)), snr_db(paths.sum(-1).square())
    direct = None if links.direct is None else snr_db(norm2(links.direct))
    causes = _unit_warnings(power or 0, float(noise.min()))
    if not count:
        causes["not finite"] = f"The first {len(channels)} realizations all hold NaN or infinity."
        return LinkBudget(count, power, direct, random, aligned, causes)
    best = (-math.inf if direct is None else direct.max(), random.max(), aligned.max())
    if max(best) == -math.inf:
        # No user has a path, which is told as such: no unit is to blame.
        return LinkBudget(count, power, direct, random, aligned, causes)
    if power is None:
        demand = float(per_user(problem, "min_sinr", channels.sizes.users, channels.device).max())
        causes |= _demand_warnings(demand, float(noise.min()), *best)
    else:
        causes |= _snr_warnings(*best)
    causes |= _balance_warnings(*best)
    lossless = _lossless_on_purpose(channels, problem, drawn_from)
    explained = lossless and "high SNR" in causes
    for cause in ("high SNR", "weak surface", "strong surface") if lossless else ():
        causes.pop(cause, None)
    return LinkBudget(count, power, direct, random, aligned, causes, explained)


def _lossless_on_purpose(channels: Channels, problem: Problem, drawn_from: str | None) -> bool:
    """Whether path loss is left out by the scenario's choice, as in the paper's SINR setting."""
    try:
        return json.loads(drawn_from or "")["path_loss"] != "scaled"
    except (ValueError, KeyError, TypeError):
        paper = scenario("paper-sinr")
        ratio = np.divide(problem.power or 0, problem.noise) / np.divide(paper.power, paper.noise)
        return channels.sizes == paper.sizes and bool(np.allclose(ratio, 1))


def _unit_warnings(power: float, noise: float) -> dict[str, str]:
    warnings = {}
    if power >= HIGH_POWER and noise < NORMALIZED_NOISE:
        warnings["high power"] = (
            f"The power is {power:.3g} W. A bare number is watts: for milliwatts write {power:g}mW."
        )
    if noise < LEAST_NOISE:
        warnings["low noise"] = (
            f"The noise, {noise:.3g} W, is below the thermal noise in one hertz. Was it squared, "
            "or converted from milliwatts twice?"
        )
    return warnings


def _snr_warnings(direct: float, random: float, aligned: float) -> dict[str, str]:
    high, low = max(direct, random), max(direct, aligned)
    if high > HIGH_SNR_DB:
        return {"high SNR": f"An SNR of {high:.0f} dB is unusually high. {_TOO_STRONG}"}
    if low < LOW_SNR_DB:
        return {"low SNR": f"The best SNR, {low:.0f} dB, is unusually low. {_TOO_WEAK}"}
    return {}


def _demand_warnings(
    demand: float, noise: float, direct: float, random: float, aligned: float
) -> dict[str, str]:
    """With no power given, any SNR may be right. What can be odd is the power that is needed."""
    at_reference = to_decibels(demand * REFERENCE_POWER, "dBm")
    typical, least = at_reference - max(direct, random), at_reference - max(direct, aligned)
    if typical < LOW_POWER_DBM:
        need = f"The targets need only about {typical:.0f} dBm, which is unusually little."
        return {"high SNR": f"{need} {_TOO_STRONG}"}
    if least > to_decibels(HIGH_POWER, "dBm") and noise < NORMALIZED_NOISE:
        need = f"The targets need about {least:.0f} dBm or more, which is unusually much."
        return {"low SNR": f"{need} {_TOO_WEAK}"}
    return {}


def _balance_warnings(direct: float, random: float, aligned: float) -> dict[str, str]:
    if direct > aligned + WEAK_SURFACE_DB and aligned > -math.inf:
        return {
            "weak surface": f"The surface is {direct - aligned:.0f} dB weaker than the direct "
            "link, and will hardly matter. Is its path loss counted twice, or the direct link's "
            "left out?"
        }
    if random > direct + STRONG_SURFACE_DB and direct > -math.inf:
        return {
            "strong surface": f"The surface is {random - direct:.0f} dB stronger than the direct "
            "link. Unless that is blocked, is the path loss left out of one of the surface's links?"
        }
    return {}
