"""The Rician channel model behind every scenario."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from risbc_torch.model.channels import Channels, Sizes
from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import InputError, require_flag, require_integer, unknown_name
from risbc_torch.model.units import from_db
from risbc_torch.problems.base import Problem, check_problem
from risbc_torch.problems.registry import PROBLEMS
from risbc_torch.scenarios import geometry
from risbc_torch.scenarios.fading import fill_rician
from risbc_torch.scenarios.geometry import BS_AXIS, RIS_AXIS, Point

MAX_DRAW_BYTES = 16 * 2**30

_LINKS = ("bs_ris", "ris_user", "direct")
_CHOICES = {
    "path_loss": ("none", "scaled", "literal"),
    "line_of_sight": ("ones", "steering"),
    "objective": tuple(PROBLEMS),
}
_RANGES = {"factor_db": (-math.inf, math.inf), "gain_db": (-500, 500), "exponent": (0, 10)}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Links √κ · (√(β/(1+β)) · LoS + √(1/(1+β)) · NLoS), with CN(0, 1) entries in NLoS.

    Each link has a Rician factor β (`*_factor_db`; -inf is Rayleigh, inf pure line of sight) and
    a path loss κ = C · distance^-exponent (`*_gain_db` is C, the gain at 1 m).

    Attributes:
        path_loss: "scaled" as above; "none" for κ = 1; "literal" for κ · LoS + NLoS, as the
            paper prints it, where the factors play no part.
        line_of_sight: "ones", or "steering" for half-wavelength linear arrays, the base
            station's along y and the surface's along x.
        direct_link: False blocks the direct link.
        user_line: two ends, between which the users are spread evenly.
        user_positions: one position per user, in place of `user_line`.
        objective, power, noise: the defaults of `problem`.
    """

    elements: int = 10
    antennas: int = 4
    users: int = 2
    bs_ris_factor_db: float = 3.0
    ris_user_factor_db: float = 3.0
    direct_factor_db: float = 3.0
    line_of_sight: str = "ones"
    direct_link: bool = True
    path_loss: str = "scaled"
    bs_ris_gain_db: float = -20.0
    ris_user_gain_db: float = -20.0
    direct_gain_db: float = -30.0
    bs_ris_exponent: float = 2.0
    ris_user_exponent: float = 2.0
    direct_exponent: float = 3.5
    bs_position: Point = (0.0, 0.0)
    ris_position: Point = (100.0, 50.0)
    user_line: tuple[Point, ...] = ((190.0, 0.0), (210.0, 0.0))
    user_positions: tuple[Point, ...] | None = None
    objective: str = "sum-rate"
    power: float = 1e-3
    noise: float | tuple[float, ...] = from_db(-117 - 30)

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {}
        for name in Sizes._fields:
            require_integer(name, getattr(self, name))
            clean[name] = int(getattr(self, name))
        self.sizes.check()
        require_flag("direct_link", self.direct_link)
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)
        for link in _LINKS:
            for suffix, span in _RANGES.items():
                name = f"{link}_{suffix}"
                clean[name] = _number(name, getattr(self, name), *span)
        for name in ("bs_position", "ris_position"):
            clean[name] = geometry.as_point(getattr(self, name), name)
        clean["user_line"] = geometry.as_points(self.user_line, "user_line", 2)
        if self.user_positions is not None:
            positions = geometry.as_points(self.user_positions, "user_positions", self.users)
            clean["user_positions"] = positions
        problem = self.problem()
        for name, value in (clean | {"power": problem.power, "noise": problem.noise}).items():
            object.__setattr__(self, name, value)
        self._offsets()

    @property
    def sizes(self) -> Sizes:
        """The numbers of elements, antennas and users."""
        return Sizes(self.elements, self.antennas, self.users)

    def problem(self, objective: str | None = None, **overrides: Any) -> Problem:
        """The scenario's own problem, with any argument of the problem overridden."""
        objective = self.objective if objective is None else objective
        if objective not in _CHOICES["objective"]:
            raise unknown_name("objective", objective, PROBLEMS)
        known = [field.name for field in fields(PROBLEMS[objective])]
        for key in overrides:
            if key not in known:
                raise unknown_name(f"{objective} argument", key, known)
        arguments: dict[str, Any] = {"power": self.power, "noise": self.noise} | overrides
        problem = PROBLEMS[objective](**arguments)
        check_problem(problem, self.users)
        return problem

    def draw(
        self,
        realizations: int,
        *,
        seed: int = 0,
        first: int = 0,
        device: torch.device | str = "cpu",
    ) -> Channels:
        """Realizations `first`, `first + 1`, ... in complex128.

        The fading of realization i depends only on `seed`, i, N and M. Each user has streams of
        its own, so adding a user leaves the fading of the others as it was.
        """
        require_integer("realizations", realizations)
        require_integer("seed", seed, 0)
        require_integer("first", first, 0, 2**63)
        target = resolve_device(device)
        n, m, k = self.sizes
        size = 16 * int(realizations) * (n * m + k * (n + m))
        if size > MAX_DRAW_BYTES:
            raise InputError(
                f"{realizations} realizations take {size / 2**30:.3g} GiB, past the limit of "
                f"{MAX_DRAW_BYTES // 2**30} GiB for one draw. Draw them in parts, with first=."
            )
        links = []
        for number, (link, offsets) in enumerate(self._offsets().items()):
            parts = [self._moments(link, offset) for offset in offsets]
            shape = (realizations, len(parts), parts[0][0].size)
            links.append(torch.empty(shape, dtype=torch.complex128, device="cpu"))
            for row, (mean, deviation) in enumerate(parts):
                stream = np.random.SeedSequence(int(seed), spawn_key=(number, row))
                fill_rician(links[-1][:, row], mean.ravel(), deviation, stream, int(first))
        return Channels(links[0].view(-1, n, m), *links[1:]).to(target)

    def _offsets(self) -> dict[str, np.ndarray]:
        """The vectors from sender to receiver, (1 or K, 3), of each link that exists."""
        bs, ris = geometry.in_space(self.bs_position), geometry.in_space(self.ris_position)
        if self.user_positions is None:
            start, end = map(geometry.in_space, self.user_line)
            users = np.linspace(start, end, self.users)
        else:
            users = np.array([geometry.in_space(point) for point in self.user_positions])
        offsets = {"bs_ris": (ris - bs)[None], "ris_user": users - ris}
        if self.direct_link:
            offsets["direct"] = users - bs
        for link, offset in offsets.items():
            if np.linalg.norm(offset, axis=-1).min() < 1e-3:
                raise InputError(f"The two ends of the {link} link coincide. Move them apart.")
        return offsets

    def _moments(self, link: str, offset: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean of F, g_k or d_k, and the standard deviation of its entries."""
        if link == "bs_ris":
            arriving = geometry.steering(self.elements, RIS_AXIS, -offset)
            sight = np.outer(arriving, geometry.steering(self.antennas, BS_AXIS, offset))
        elif link == "ris_user":
            sight = geometry.steering(self.elements, RIS_AXIS, offset).conj()
        else:
            sight = geometry.steering(self.antennas, BS_AXIS, offset).conj()
        if self.line_of_sight == "ones":
            sight = np.ones_like(sight)
        factor_db, gain_db, exponent = (getattr(self, f"{link}_{suffix}") for suffix in _RANGES)
        gain = from_db(gain_db) * float(np.linalg.norm(offset)) ** -exponent
        if self.path_loss == "literal":
            return gain * sight, 1.0
        if self.path_loss == "none":
            gain = 1.0
        fixed, scattered = (gain / (1 + from_db(sign * factor_db)) for sign in (-1, 1))
        return math.sqrt(fixed) * sight, math.sqrt(scattered)


def _number(name: str, given: Any, least: float, most: float) -> float:
    # JSON has no infinity, so stored settings spell it as text.
    value = float(given) if isinstance(given, str) and given in ("inf", "-inf") else given
    if not geometry.is_number(value) or not least <= value <= most:
        raise InputError(f"{name} must be a number from {least} to {most}, not {given!r}.")
    return float(value)
