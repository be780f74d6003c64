"""A problem, and its two halves: an objective and a surface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from risbc_torch.model.channels import Sizes
from risbc_torch.model.errors import InputError
from risbc_torch.problems.arguments import Arguments
from risbc_torch.problems.objective import Objective
from risbc_torch.surfaces.base import Surface
from risbc_torch.surfaces.circle import Circle
from risbc_torch.surfaces.disc import Disc
from risbc_torch.surfaces.grid import Grid


@dataclass(frozen=True)
class Problem(Arguments, ABC):
    """A problem as the user states it."""

    _default_method: ClassVar[str] = "joint"
    # The objective's compiled forms: the name of its loss, and "gains" for the orthogonal model.
    _kernel: ClassVar[frozenset[str]] = frozenset()

    @abstractmethod
    def _objective(self, sizes: Sizes, device: torch.device) -> Objective: ...

    def _beams(self, users: int) -> int:
        """The number of precoders."""
        return users

    def _footprint(self, sizes: Sizes) -> int:
        """The bytes per realization that its loss needs beyond what a method allows for."""
        return 0

    def _check(self, users: int) -> None:
        """Raise `InputError` if the problem does not fit so many users."""
        for name in ("noise", "weights", "min_sinr"):
            values = getattr(self, name, None)
            if isinstance(values, tuple) and len(values) != users:
                raise InputError(
                    f"{name} has {len(values)} values, but the channels have K = {users} users. "
                    "Give one per user."
                )

    def _surface(self) -> Surface:
        if self.surface is not None:
            return self.surface._surface()
        phases = Circle() if self.amplitude is None else self.amplitude._surface()
        if self.phase_bits is not None:
            return Grid(phases, self.phase_bits)
        return phases if self.unit_modulus or self.amplitude else Disc()

    def _without_surface(self) -> "Problem":
        """The problem of a method that has no surface: no conditions on it, and no costs of it."""
        return replace(self, unit_modulus=False, phase_bits=None, amplitude=None, surface=None)


def check_problem(problem: object, users: int) -> None:
    """Refuse what is no problem, and per-user arguments of the wrong length."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be an object such as a WeightedSinr or a SumRate, not {problem!r}."
        )
    problem._check(users)
