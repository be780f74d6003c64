"""Where the runs of the scale-free schedule begin: once in the basin of each user."""

from torch import Tensor

from risbc_torch.model.channel_map import ChannelMap
from risbc_torch.numerics.tensors import abs2, norm2, phase, tiny
from risbc_torch.search.batch import Batch
from risbc_torch.search.starts import warm_surface

# Steps towards each user's best surface, from which the single-user case is judged too.
ALIGNED_STEPS = 6
# Whether each pass of `_separated` balances. The weighted SINR is largest where one user has far
# more gain, and the rate where neither has.
SINR_SEPARATIONS, RATE_SEPARATIONS = (False, False), (False, True, True)
REWEIGHTINGS, BALANCED_REWEIGHTINGS = 3, 8
# No element's squared pull counts for less than this share of the mean.
LEAST_PULL = 1e-3


def first_points(batch: Batch, links: ChannelMap, aligned: Tensor) -> Tensor:
    """The user's warm start (B, 1, N + 1), or else a point from each aligned one, (B, 2, N + 1)."""
    if batch.start is not None:
        return warm_surface(batch.start.to(aligned.dtype))[:, None]
    x = aligned
    for balance in SINR_SEPARATIONS if batch.objective.linear else RATE_SEPARATIONS:
        x = _separated(links, x, balance)
    return x


def _separated(links: ChannelMap, x: Tensor, balance: bool) -> Tensor:
    """Starts that favour each user, turned until the other is nearly orthogonal to that one.

    From channels that are almost parallel, the first x-steps would shrink both alike and forget
    which user the start favoured. For a fixed beam the condition is linear in x, and reweighted
    least squares finds its multiplier. With `balance`, the other user's gain counts as much.
    """
    beams = links.images(x)
    own, other = links.adjoint(beams), links.adjoint(beams.flip(1)).flip(1)
    if balance:
        second = links.images(x.flip(1))
        ratio = norm2(beams).flip(1) / norm2(second).clamp(min=tiny(x) ** 0.5)
        own = own + links.adjoint(second * ratio.sqrt()[..., None]).flip(1)
    products, sizes = other.conj() * own, abs2(other)
    floor = LEAST_PULL * abs2(own).mean(-1, keepdim=True) + tiny(sizes)
    pull = own
    for _ in range(BALANCED_REWEIGHTINGS if balance else REWEIGHTINGS):
        weights = (abs2(pull) + floor).rsqrt()
        total = (sizes * weights).sum(-1, keepdim=True).clamp(min=tiny(sizes))
        pull = own - other * ((products * weights).sum(-1, keepdim=True) / total)
    return phase(pull)
