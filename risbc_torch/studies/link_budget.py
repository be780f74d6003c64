"""Each user's SNR before any design, and warnings where it suggests mixed units."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from risbc_torch.model.channels import Channels, without_invalid
from risbc_torch.numerics.tensors import norm2
from risbc_torch.problems.base import Problem, per_user
from risbc_torch.scenarios.named import scenario

HIGH_SNR_DB = 70
LOW_SNR_DB = -10
WEAK_SURFACE_DB = 30
STRONG_SURFACE_DB = 60
HIGH_POWER = 500
# kT at 290 K, over one hertz.
LEAST_NOISE = 3.9e-21


@dataclass(frozen=True)
class LinkBudget:
    """Mean SNRs in dB, (K,), if one user alone had all the power.

    Attributes:
        realizations: over how many they are taken.
        direct_db: through the direct link; None if there is none.
        random_db: through the surface with random phases.
        aligned_db: through the surface at most, with every element in phase.
        causes: each warning under a short name that is the same for all its values.
    """

    realizations: int
    direct_db: np.ndarray | None
    random_db: np.ndarray
    aligned_db: np.ndarray
    causes: dict[str, str]

    @property
    def warnings(self) -> list[str]:
        """The warnings, without their causes."""
        return list(self.causes.values())

    def lines(self, users: Sequence[int] | None = None) -> list[str]:
        """A table with one row per user, under the indices that `users` have in their file."""
        lines = [
            f"SNR in dB with all power on one user (mean of {self.realizations} realizations):",
            "  user   direct   surface, random phases   surface, at most",
        ]
        for row, user in enumerate(users or range(len(self.random_db))):
            direct = "absent" if self.direct_db is None else f"{self.direct_db[row]:.1f}"
            random, aligned = self.random_db[row], self.aligned_db[row]
            lines.append(f"  {user:4}   {direct:>6}   {random:22.1f}   {aligned:16.1f}")
        return lines if self.realizations else []


def link_budget(channels: Channels, problem: Problem, drawn_from: str | None = None) -> LinkBudget:
    """The budget of the finite realizations. `drawn_from` is their scenario's settings as JSON."""
    finite = without_invalid(channels)[1]
    f, g = (link[finite].to(torch.complex128) for link in (channels.bs_ris, channels.ris_user))
    noise = per_user(problem, "noise", channels.sizes.users, channels.device)

    def snr_db(gain: torch.Tensor) -> np.ndarray:
        return (10 * (gain.mean(0) * problem.power / noise).log10()).numpy(force=True)

    paths = g.abs() * norm2(f).sqrt()[:, None]
    random, aligned = snr_db(paths.square().sum(-1)), snr_db(paths.sum(-1).square())
    direct = None
    if channels.direct is not None:
        direct = snr_db(norm2(channels.direct[finite].to(torch.complex128)))
    warnings = _unit_warnings(problem.power, float(noise.min()))
    if len(f):
        lossless = _lossless_on_purpose(channels, problem, drawn_from)
        best_direct = -math.inf if direct is None else direct.max()
        warnings |= _snr_warnings(best_direct, random.max(), aligned.max(), lossless)
    else:
        warnings["not finite"] = f"The first {len(channels)} realizations all hold NaN or infinity."
    return LinkBudget(len(f), direct, random, aligned, warnings)


def _lossless_on_purpose(channels: Channels, problem: Problem, drawn_from: str | None) -> bool:
    """Whether path loss is left out by the scenario's choice, as in the paper's SINR setting."""
    try:
        return json.loads(drawn_from or "")["path_loss"] != "scaled"
    except (ValueError, KeyError, TypeError):
        paper = scenario("paper-sinr")
        ratio = np.divide(problem.power, problem.noise) / np.divide(paper.power, paper.noise)
        return channels.sizes == paper.sizes and bool(np.allclose(ratio, 1))


def _unit_warnings(power: float, noise: float) -> dict[str, str]:
    warnings = {}
    # With a noise near 1 the units are normalized, and any power is a plain SNR.
    if power >= HIGH_POWER and noise < 1e-3:
        warnings["high power"] = (
            f"The power is {power:.3g} W. A bare number is watts: for milliwatts write {power:g}mW."
        )
    if noise < LEAST_NOISE:
        warnings["low noise"] = (
            f"The noise, {noise:.3g} W, is below the thermal noise in one hertz. Was it squared, "
            "or converted from milliwatts twice?"
        )
    return warnings


def _snr_warnings(direct: float, random: float, aligned: float, lossless: bool) -> dict[str, str]:
    warnings = {}
    if max(direct, random) > HIGH_SNR_DB and not lossless:
        warnings["high SNR"] = (
            f"An SNR of {max(direct, random):.0f} dB is unusually high. Is the path loss left out, "
            "are the channels already divided by the noise, or are watts and milliwatts mixed?"
        )
    if max(direct, aligned) < LOW_SNR_DB:
        warnings["low SNR"] = (
            f"The best SNR, {max(direct, aligned):.0f} dB, is unusually low. Is the path loss "
            "counted twice (a power gain used as an amplitude), or are watts and milliwatts mixed?"
        )
    if direct > aligned + WEAK_SURFACE_DB and aligned > -math.inf and not lossless:
        warnings["weak surface"] = (
            f"The surface is {direct - aligned:.0f} dB weaker than the direct link, and will "
            "hardly matter. Is its path loss counted twice, or the direct link's left out?"
        )
    if random > direct + STRONG_SURFACE_DB and direct > -math.inf and not lossless:
        warnings["strong surface"] = (
            f"The surface is {random - direct:.0f} dB stronger than the direct link. Unless that "
            "is blocked, is the path loss left out of one of the surface's links?"
        )
    return warnings
