"""`random-ris`: the best precoders for a surface with uniformly random phases."""

from dataclasses import dataclass

from torch import Tensor

from risbc_torch.model.errors import require_integer
from risbc_torch.search.batch import Batch
from risbc_torch.search.fixed_surface import FixedSurface, random_surface


@dataclass(frozen=True, kw_only=True)
class RandomRis(FixedSurface):
    """Uniformly random phases, with the precoders that `evaluate` finds for them.

    Args:
        seed: picks the draw, together with the realization's own channels.
        max_iterations: the limit on precoder steps.
    """

    seed: int = 0

    _name = "random-ris"
    _kernel = FixedSurface._kernel

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("seed", self.seed, 0)

    def _x(self, batch: Batch) -> Tensor:
        return random_surface(batch, self.seed)
