"""The uplink powers with the highest sum rate of two users: `precoding.two_user`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import SmallReals
from risbc_torch.kernels.language.leaders import Leaders
from risbc_torch.kernels.numerics.linalg import norm2, squared
from risbc_torch.kernels.precoding.loss import Loss
from risbc_torch.kernels.precoding.two_user_search import maximize_on_line
from risbc_torch.precoding.two_user import MARGIN

# The two gains, the squared sine between the channels, the span of the logits, and the weights.
_Pair = tuple[float, float, float, float, float, float]


@compiled
def split_between_two(loss: Loss, peaks: Leaders, amplitudes: SmallReals) -> None:
    """The best √q for the loss's channels, whose first row must lie along the first axis."""
    h = loss.h
    first, second = norm2(h[0]), norm2(h[1])
    sine2 = squared(h[1, 1]) / second if len(h[1]) > 1 and second > 0 else 0.0
    span = math.log1p(max(first, second)) + MARGIN
    pair = first, second, sine2, span, loss.weights[0], loss.weights[1]
    shares = _shares(span, maximize_on_line(_sum_rate, pair, peaks))
    amplitudes[0], amplitudes[1] = math.sqrt(shares[0]), math.sqrt(shares[1])


@inlined
def _shares(span: float, place: float) -> tuple[float, float]:
    odds, least = math.exp(span * (2 * place - 1)), 1 / (1 + math.exp(span))
    first = max(odds / (1 + odds) - least, 0.0) if place > 0 else 0.0
    second = max(1 / (1 + odds) - least, 0.0)
    return first / (first + second), second / (first + second)


@compiled
def _sum_rate(pair: _Pair, place: float) -> float:
    first, second, sine2, span, first_weight, second_weight = pair
    shares = _shares(span, place)
    first, second = first * shares[0], second * shares[1]
    rate = first_weight * math.log1p(first * ((1 + second * sine2) / (1 + second)))
    return rate + second_weight * math.log1p(second * ((1 + first * sine2) / (1 + first)))
