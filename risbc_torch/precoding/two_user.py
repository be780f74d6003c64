"""Globally optimal precoders for two users, by a search over one or two scalars.

Each optimal beam lies on the arc from zero forcing to MRT. With a budget per user the unknowns are
the two angles along those arcs; with a total budget, duality leaves one uplink power. Every
formula is a sum or ratio of positive terms, so nothing cancels at high SNR.

The arcs are from Jorswieck, Larsson and Danev, "Complete characterization of the Pareto boundary
for the MISO interference channel" (2008).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import inner, norm2, phase, tiny, unit_rows
from risbc_torch.precoding.two_user_search import maximize_on_line, maximize_on_square

# Below this sine, what is left of one channel beside the other is rounding, not a direction.
_COLLINEAR = 1e-14
# The search resolves shares of the power down to exp(-MARGIN) of the noise level.
MARGIN = 6.0


class _Plane(NamedTuple):
    """h_j = √gain_j · (cosine · along_j + sine · across_j), with along_j parallel to the other h.

    `gain` is (B, 2), `cosine` and `sine` are (B, 1), and the unit vectors are (B, 2, M).
    """

    gain: Tensor
    cosine: Tensor
    sine: Tensor
    along: Tensor
    across: Tensor


def _plane(effective: Tensor) -> _Plane:
    own = unit_rows(effective)
    other = own.flip(1)
    overlap = inner(other, own)[..., None]
    across = own - overlap * other
    across = across - inner(other, across)[..., None] * other
    sine = norm2(across).sqrt()
    sine = torch.where(sine > _COLLINEAR, sine, 0)
    return _Plane(
        norm2(effective),
        overlap[:, 0].abs(),
        sine.amax(1, keepdim=True),
        other * phase(overlap),
        unit_rows(across) * (sine > 0)[..., None],
    )


def best_with_equal_budgets(effective: Tensor, weights: Tensor) -> Tensor:
    """The optimum with half of the power for each user, the paper's eq12; rows (B, 2, M)."""
    plane = _plane(effective)
    weights = weights[:, None]
    gain = plane.gain[:, None, :, None] / 2
    cosine, sine = plane.cosine[..., None, None], plane.sine[..., None, None]
    widest = torch.atan2(cosine, sine)
    # Even steps of asinh(leaked amplitude) resolve both the noise level and the far end of the arc.
    span = torch.asinh(widest * gain.flip(2).sqrt()).clamp(min=1e-3)

    def angles(places: Tensor) -> Tensor:
        return widest * torch.sinh(span * places) / torch.sinh(span)

    def values(places: Tensor) -> Tensor:
        angle = angles(places)
        signal = weights * gain * (cosine * angle.sin() + sine * angle.cos()).square()
        spared = 1 / (1 + gain.flip(2) * angle.sin().square())
        first = torch.stack([signal[:, :, 0], spared[:, :, 0]], -1)
        return first @ torch.stack([spared[:, :, 1], signal[:, :, 1]], -2)

    angle = angles(maximize_on_square(values, plane.gain)[:, None, :, None])[:, 0]
    return (angle.sin() * plane.along + angle.cos() * plane.across) * 0.5**0.5


def best_with_total_budget(
    effective: Tensor, weights: Tensor, utility: Callable[[Tensor], Tensor]
) -> Tensor:
    """The optimum with one total budget, for any weights; rows (B, 2, M)."""
    plane = _plane(effective)
    weights = weights[:, None]
    gain, sine2 = plane.gain[:, None, :, None], plane.sine[..., None, None].square()
    span = gain.amax(2, keepdim=True).log1p() + MARGIN

    def uplink(places: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's SINR, and the share of its channel's parallel part that its beam keeps."""
        logits = span * (2 * torch.cat([places, 1 - places], 2) - 1)
        shares = (logits.sigmoid() - (-span).sigmoid()).clamp(min=0)
        received = gain * shares / shares.sum(2, keepdim=True)
        kept = 1 / (1 + received.flip(2))
        return received * (1 + received.flip(2) * sine2) * kept, kept

    def values(places: Tensor) -> Tensor:
        return (weights * utility(uplink(places)[0])).sum(2)

    place = maximize_on_line(values, plane.gain)
    sinrs, kept = (value[:, 0, :, 0] for value in uplink(place[:, None, :, None]))
    angle = torch.atan2(kept * plane.cosine, plane.sine)
    signal = plane.gain * (plane.cosine * angle.sin() + plane.sine * angle.cos()).square()
    leaked = plane.gain * angle.flip(1).sin().square()
    # SINR_j = p_j signal_j / (1 + (1 - p_j) leaked_j), solved for p_j.
    powers = sinrs * (1 + leaked) / (signal + sinrs * leaked).clamp(min=tiny(signal))
    beams = angle.sin()[..., None] * plane.along + angle.cos()[..., None] * plane.across
    return unit_rows((beams * powers.sqrt()[..., None]).flatten(1)).view_as(beams)
