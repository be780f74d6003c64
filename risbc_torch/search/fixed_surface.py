"""What the baselines share that leave the surface alone and design only the precoders."""

from abc import abstractmethod
from dataclasses import dataclass

from torch import Tensor

from risbc_torch.model.channels import Channels, Sizes
from risbc_torch.model.errors import require_integer
from risbc_torch.precoding.loss import MAX_ITERATIONS, precoding_footprint
from risbc_torch.search.batch import Batch
from risbc_torch.search.method import SURFACES, Design, Method
from risbc_torch.surfaces.base import Surface

# In a `_kernel` that is given the effective channels, in place of the surfaces' names.
ANY_SURFACE = "any surface"


def random_surface(batch: Batch, seed: int) -> Tensor:
    """x (B, N) at random. Phases are uniform on the circle, or on the surface's grid."""
    return drawn_surface(batch.surface, batch.keys(seed), batch.channels.sizes.elements)


def drawn_surface(surface: Surface, keys: Tensor, elements: int) -> Tensor:
    """`random_surface`, from the realizations' keys."""
    return surface.nearest(surface.draw(keys, elements).conj_physical())


@dataclass(frozen=True, kw_only=True)
class FixedSurface(Method):
    """A given surface, with the precoders that `evaluate` finds for it."""

    max_iterations: int = MAX_ITERATIONS

    _objectives = None
    _honours = SURFACES | {"min_sinr", "constraints", "free_power", "cascaded channels"}
    _kernel = frozenset({"sum-rate", "efficiency", "balancing", "capacity", ANY_SURFACE})

    def __post_init__(self) -> None:
        require_integer("max_iterations", self.max_iterations)

    def _footprint(self, sizes: Sizes) -> int:
        return super()._footprint(sizes) + precoding_footprint(sizes.antennas, sizes.users)

    @abstractmethod
    def _x(self, surface: Surface, channels: Channels) -> Tensor:
        """The conjugate of θ, (B, N), for the surface's finite `diagonal` channels."""

    def _design(self, batch: Batch) -> Design:
        x = self._x(batch.surface, batch.channels)
        return Design(x, *batch.objective.precoders(batch.whitened(x), self.max_iterations))
