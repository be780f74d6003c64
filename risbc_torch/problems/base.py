"""What to maximize, and under which constraints."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from risbc_torch.model.errors import InputError, require_flag, require_integer
from risbc_torch.model.units import Quantity, parse_power, parse_ratio

MAX_PHASE_BITS = 16
_LEAST_WATTS, _MOST_WATTS = 1e-80, 1e50
# A demand counts as met when the SINR is within this share of it.
DEMAND_TOLERANCE = 1e-6

PerUser = float | str | Sequence[float | str]


def _numbers(
    given: Any, name: str, parse: Callable[[str, str], float], *, positive: bool
) -> tuple[float, ...]:
    given = given.tolist() if hasattr(given, "tolist") else given
    items = given if isinstance(given, list | tuple) else [given]
    values = [parse(item, name) if isinstance(item, str) else item for item in items]
    for value in values or [None]:
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not number or not 0 <= float(value) < math.inf or (positive and value == 0):
            rule = "positive and finite, in watts" if positive else "finite and not negative"
            hint = " For decibels write text, such as '-80dBm'." if positive else ""
            raise InputError(f"{name} must be {rule}, not {given!r}.{hint}")
        if positive and not _LEAST_WATTS <= float(value) <= _MOST_WATTS:
            raise InputError(
                f"{name} = {value:g} W would overflow. Use a value from {_LEAST_WATTS:g} to "
                f"{_MOST_WATTS:g}; a bare number is watts."
            )
    return tuple(float(value) for value in values)


@dataclass(frozen=True)
class Problem(ABC):
    """The arguments that both objectives share."""

    power: float
    noise: PerUser
    weights: Sequence[float] | None = None
    _: KW_ONLY
    min_sinr: PerUser | None = None
    unit_modulus: bool = False
    phase_bits: int | None = None

    _name: ClassVar[str]
    _quantity: ClassVar[Quantity]

    def __post_init__(self) -> None:
        power = _numbers(self.power, "power", parse_power, positive=True)
        if len(power) != 1:
            raise InputError(f"power is one total budget, not {len(power)} values. Pass their sum.")
        self._store("power", power)
        self._store("noise", _numbers(self.noise, "noise", parse_power, positive=True))
        if self.min_sinr is not None:
            demands = _numbers(self.min_sinr, "min_sinr", parse_ratio, positive=False)
            self._store("min_sinr", demands)
        if self.weights is not None:
            weights = _numbers(self.weights, "weights", parse_ratio, positive=False)
            if not any(weights):
                raise InputError("All weights are zero. Give at least one user a positive weight.")
            object.__setattr__(self, "weights", weights)
        require_flag("unit_modulus", self.unit_modulus)
        if self.phase_bits is not None:
            require_integer("phase_bits", self.phase_bits, 1, MAX_PHASE_BITS)
            object.__setattr__(self, "phase_bits", int(self.phase_bits))

    def _store(self, name: str, values: tuple[float, ...]) -> None:
        object.__setattr__(self, name, values[0] if len(values) == 1 else values)

    @abstractmethod
    def _utility(self, sinr: Tensor) -> Tensor:
        """Each user's unweighted term of the objective."""

    @abstractmethod
    def _default_weight(self, users: int) -> float: ...


def check_problem(problem: object, users: int) -> None:
    """Refuse what is no problem, and per-user arguments of the wrong length."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a WeightedSinr or a SumRate, not {problem!r}.")
    for name in ("noise", "weights", "min_sinr"):
        values = getattr(problem, name)
        if isinstance(values, tuple) and len(values) != users:
            raise InputError(
                f"{name} has {len(values)} values, but the channels have K = {users} users. "
                "Give one per user."
            )


def per_user(problem: Problem, name: str, users: int, device: torch.device) -> Tensor:
    """`noise`, `weights` or `min_sinr` as a float64 tensor of shape (K,), defaults filled in."""
    values = getattr(problem, name)
    if values is None:
        values = problem._default_weight(users) if name == "weights" else 0.0
    return torch.tensor(values, dtype=torch.float64, device=device).expand(users)


def extra_conditions(problem: Problem) -> list[str]:
    """The names of the arguments that ask for more than the paper's model."""
    names = ("min_sinr", "unit_modulus", "phase_bits", "free_power")
    return [name for name in names if getattr(problem, name, None) not in (None, False)]


def splits_power_equally(problem: Problem) -> bool:
    """Whether each user has its own budget of `power / K`, rather than a share of the total."""
    return not getattr(problem, "free_power", True)
