"""Batched L-BFGS with one evaluation per step.

The two-loop recursion is that of Nocedal, "Updating quasi-Newton matrices with limited storage"
(1980). On a manifold, steps and gradients stay in the coordinates of the move, with no transport.

There is no inner line search, which would make every row wait for the slowest. A trial point that
fails the Armijo test is dropped, and that row's next step is shorter. What a step promises
is counted at its whole length, so a stride that has shrunk to nothing is no convergence.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from risbc_torch.numerics.tensors import choose

Data = TypeVar("Data")
Retraction = Callable[[Tensor, Tensor], Tensor]

MEMORY = 4
LONGEST_MOVE = 1.5
ARMIJO = 1e-4
# Within this of the last value, rounding may hide a decrease. A step is then judged by the slopes
# at its ends, as by Hager and Zhang's approximate Wolfe condition.
NOISE = 1e-5
# The value where the function is not finite.
WORST = 1e30
# A function that solves for variables may need so many probes of a start before it has a value.
MOST_PROBES = 30
# A pair is usable if sᵀy exceeds this share of the decrease that its step promised.
LEAST_CURVATURE = 1e-4
LOWEST_SCALE, HIGHEST_SCALE = 1e-6, 1e2
# The factors on the stride after a success, and after a failure.
STRIDE_GROWTH, SHORTEST_RETREAT, LONGEST_RETREAT = 3, 0.2, 0.5
# The weight of the last step in the running mean of what steps promise.
PROMISE_WEIGHT = 0.8


class Probe(NamedTuple):
    """A function at points (B, S, n): S starts for each of B instances."""

    value: Tensor  # (B, S, 1), of order one, such as a logarithm
    gradient: Tensor  # in the move of a step, (B, S, m)
    curvature: Tensor  # a positive guess of the Hessian's diagonal, up to a factor, (B, S, m)
    # New values (B, S, V) of the first V variables, if the function solves for those itself. While
    # it has not finished, its value is infinite and the point is probed again.
    solved: Tensor | None = None


class Pair(NamedTuple):
    """A step s, the change y of the gradient, and 1 / sᵀy (0 for a pair that is not usable)."""

    s: Tensor
    y: Tensor
    rho: Tensor


class State(NamedTuple):
    """The best point of each start so far, and what is known around it."""

    point: Tensor
    probe: Probe
    pairs: tuple[Pair, ...]
    scale: Tensor  # of the first inverse Hessian, (B, S, 1)
    stride: Tensor  # the share of the quasi-Newton step to try, (B, S, 1)
    promise: Tensor  # a running mean of the decrease that whole steps promise, (B, S, 1)
    guess: Tensor | None  # the `solved` of the last probe, from which the next goes on


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


class Lbfgs(Generic[Data]):
    """Minimizes `function(data, points)` by steps `retract(points, move)`.

    Moves should be of order one, such as angles.
    """

    def __init__(
        self, function: Callable[[Data, Tensor], Probe], retract: Retraction = torch.add
    ) -> None:
        self.function, self.retract = function, retract

    def _probe(self, data: Data, point: Tensor) -> Probe:
        value, gradient, curvature, solved = self.function(data, point)
        return Probe(
            value.nan_to_num(WORST, WORST, WORST),
            gradient.nan_to_num(0, 0, 0),
            curvature.nan_to_num(1, 1, 1),
            None if solved is None else solved.nan_to_num(0, 0, 0).to(point.dtype),
        )

    def begin(self, data: Data, points: Tensor) -> State:
        """The state at `points`, (B, S, n)."""
        probe = self._probe(data, points)
        one, zero = torch.ones_like(points[..., :1]), torch.zeros_like(probe.gradient)
        pairs = (Pair(zero, zero, 0 * one),) * MEMORY
        for _ in range(MOST_PROBES):
            if probe.solved is None:
                break
            points = torch.cat([probe.solved, points[..., probe.solved.shape[-1] :]], -1)
            unknown = probe.value[..., 0] >= WORST
            if not unknown.any():
                break
            probe = choose(unknown, self._probe(data, points), probe)
        promise = _dot(probe.gradient, probe.gradient / probe.curvature)
        return State(
            points,
            probe._replace(solved=None),
            pairs,
            one,
            one,
            promise.nan_to_num(1, 1).clamp(max=1),
            probe.solved,
        )

    def step(self, data: Data, state: State) -> State:
        """Try one point for each start."""
        here = state.probe
        descent, weights = here.gradient.clone(), []
        for pair in state.pairs:
            weights.append(pair.rho * _dot(pair.s, descent))
            descent.addcmul_(weights[-1], pair.y, value=-1)
        descent.mul_(state.scale).div_(here.curvature)
        for pair, weight in zip(reversed(state.pairs), reversed(weights), strict=True):
            descent.addcmul_(
                torch.addcmul(weight, pair.rho, _dot(pair.y, descent), value=-1), pair.s
            )
        decrease = _dot(descent, here.gradient).abs()
        stride = state.stride * (LONGEST_MOVE / descent.abs().amax(-1, keepdim=True)).clamp(max=1)
        s = descent.mul_(-stride).nan_to_num_(0, 0, 0)
        trial = self.retract(state.point, s)
        if state.guess is not None:
            trial[..., : state.guess.shape[-1]] = state.guess
        there = self._probe(data, trial)

        y = there.gradient - here.gradient
        sy, yy = _dot(s, y), _dot(y, y / here.curvature)
        gain = here.value - there.value
        expected = stride * decrease
        accepted = (gain >= ARMIJO * expected) | ((gain >= -NOISE) & (sy <= 2 * expected))
        usable = accepted & (sy > LEAST_CURVATURE * expected + 1e-20)
        pair = Pair(s, y, torch.where(usable, 1 / sy, 0))
        # After a failure: the minimum of the parabola through both values and the slope here.
        retreat = (0.5 * expected / (expected - gain)).nan_to_num(0)
        retreat = retreat.clamp(SHORTEST_RETREAT, LONGEST_RETREAT).to(s.dtype)
        share = accepted.to(s.dtype)
        probe = Probe(
            torch.where(accepted, there.value, here.value),
            torch.addcmul(here.gradient, share, y),
            torch.lerp(here.curvature, there.curvature, share),
        )
        point = torch.where(accepted, trial, state.point)
        pairs = (pair, *state.pairs[:-1])
        stride = torch.where(accepted, STRIDE_GROWTH * state.stride, retreat * stride).clamp(max=1)
        if there.solved is not None:
            unknown = there.value >= WORST
            pairs, stride = choose(unknown, (state.pairs, state.stride), (pairs, stride))
            inner = point[..., : there.solved.shape[-1]]
            inner.copy_(torch.where(accepted, there.solved, inner))
        return State(
            point,
            probe,
            pairs,
            torch.where(usable, sy / yy, (1 + share) * state.scale).clamp(
                LOWEST_SCALE, HIGHEST_SCALE
            ),
            stride,
            torch.lerp(state.promise, decrease, PROMISE_WEIGHT),
            there.solved,
        )
