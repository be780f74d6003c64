"""`random-ris`: the best precoders for a surface with uniformly random phases."""

from dataclasses import dataclass

from torch import Tensor

from risbc_torch.model.errors import require_integer
from risbc_torch.search.batch import Batch
from risbc_torch.search.fixed_surface import FixedSurface, random_surface


@dataclass(frozen=True, kw_only=True)
class RandomRis(FixedSurface):
    """Uniformly random phases, with the precoders that `evaluate` finds for them.

        θ_n = exp(iφ_n), with independent φ_n that are uniform on [0, 2π)

    With `phase_bits` the phases are uniform on the grid, and with `amplitude` each element has the
    amplitude of its phase. A realization gets the same θ in any batch, with either engine.

    Args:
        seed: picks the draw, together with the realization's own channels.
        max_iterations: the limit on the steps of each local search for the precoders.

    Example:
        >>> channels = rb.scenario("jiang", elements=8).draw(2)
        >>> problem = rb.SumRate("20 dBm", "-85 dBm")
        >>> rb.solve(channels, problem, rb.RandomRis(seed=1)).theta.shape
        torch.Size([2, 8])
    """

    seed: int = 0

    _name = "random-ris"
    _kernel = FixedSurface._kernel

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("seed", self.seed, 0)

    def _x(self, batch: Batch) -> Tensor:
        return random_surface(batch, self.seed)
