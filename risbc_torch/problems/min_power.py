"""Minimize Σ ‖w_k‖² subject to SINR_k ≥ min_sinr_k."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from risbc_torch.model.channels import Sizes
from risbc_torch.model.errors import InputError
from risbc_torch.model.units import Quantity
from risbc_torch.precoding.power_control import Balancing
from risbc_torch.problems.arguments import PerUser
from risbc_torch.problems.base import Problem
from risbc_torch.problems.objective import Objective


@dataclass(frozen=True, kw_only=True)
class MinPower(Problem):
    """Minimize the transmit power Σ ‖w_k‖², in watts, at which every user has its SINR.

    Lower is better. Where the targets are not met, the status is `NO_FEASIBLE_POINT`.

    Args:
        noise: noise power, in watts or as text such as "-80 dBm"; one value or one per user.
        min_sinr: the targets, linear or as text such as "10 dB"; one value or one per user.
        power: a cap on the power; none by default.
        unit_modulus, phase_bits, amplitude: as in `WeightedSinr`.
    """

    noise: PerUser = field()
    min_sinr: PerUser
    power: float | None = None  # type: ignore[assignment]

    _name = "min-power"
    _quantity = Quantity("Transmit power", "W", "dBm", lower_is_better=True)
    _kernel = frozenset({"balancing"})
    _needs_power = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (any(self.min_sinr) if isinstance(self.min_sinr, tuple) else self.min_sinr):
            raise InputError(
                f"min_sinr = {self.min_sinr!r} needs no power. Give at least one user a target "
                "above zero; for decibels write text, such as '0 dB'."
            )

    def _objective(self, sizes: Sizes, device: torch.device) -> "MinPowerObjective":
        return MinPowerObjective(self, sizes, device)


class MinPowerObjective(Objective):
    smooth_precoders = True

    def __init__(self, problem: MinPower, sizes: Sizes, device: torch.device) -> None:
        super().__init__(problem, sizes, device)
        self.loss = Balancing(self.demands, meet=True, budget=self.capped)

    def value(self, sinrs: Tensor, spent: Tensor | float = 1.0) -> Tensor:
        return self.power * spent * torch.ones_like(sinrs[..., 0])
