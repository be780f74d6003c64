"""The weighted sum of the SINRs."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from torch import Tensor

from risbc_torch.model.errors import require_flag
from risbc_torch.model.units import Quantity
from risbc_torch.problems.base import Problem


@dataclass(frozen=True)
class WeightedSinr(Problem):
    """Maximize Σ weight_k · SINR_k, with at most `power / K` for each user.

    Args:
        power: total transmit power, in watts or as text such as "33 dBm".
        noise: noise power, likewise; one value or one per user.
        weights: one per user; 1/K each by default.
        min_sinr: least linear SINR (or text such as "5 dB"); one value or one per user.
        unit_modulus: require |θ| = 1, where the default is |θ| ≤ 1.
        phase_bits: require |θ| = 1 and phases at multiples of 2π / 2^phase_bits.
        free_power: split the total power freely (the paper's eq16). Without `min_sinr` the
            optimum then serves one user alone.
    """

    _: KW_ONLY
    free_power: bool = False

    _name: ClassVar[str] = "weighted-sinr"
    _quantity: ClassVar[Quantity] = Quantity("Weighted SINR", "", "dB")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("free_power", self.free_power)

    def _utility(self, sinr: Tensor) -> Tensor:
        return sinr

    def _default_weight(self, users: int) -> float:
        return 1 / users
