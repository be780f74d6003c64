"""The x-steps of an `admm` run, each solved again by CVXPY."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risbc_torch.methods.admm.method import Admm
from risbc_torch.numerics.qcqp_step import XStep, solve_exactly
from risbc_torch.numerics.tensors import tree_map
from risbc_torch.reference.x_step import ACCURACY, RelaxedStep, bordered, relax_x_step
from risbc_torch.search.batch import Batch

# These iterations are compared, and the last.
_ITERATIONS = (1, 8)
# Above this order Clarabel's memory, of order n⁴, makes SCS the better solver.
_MOST_FOR_CLARABEL = 24


class StepCheck(NamedTuple):
    """For one realization, the fields of `CrossCheck` that are about x-steps."""

    x_steps: int = 0
    x_step_error: float = math.nan
    last_step_error: float = math.nan
    accurate: bool = True


def compare_x_steps(method: Admm, batch: Batch) -> StepCheck:
    """Run `method` on one realization, and compare those of its x-steps that have an optimum."""
    errors, last_error, accurate = [], math.nan, True
    for step, taken in _sampled_steps(method, batch):
        optimum, last_error = solve_exactly(step), math.nan
        if not optimum.convex.item():
            continue
        relaxed = _relax(*(part[0].numpy(force=True) for part in step))
        accurate &= relaxed.accurate
        if math.isnan(relaxed.value) and not optimum.solved.item():
            continue
        exact = taken if method.x_step == "exact" else optimum.x
        errors.append(_error(step, exact, relaxed.value))
        last_error = _error(step, taken, relaxed.value)
    return StepCheck(len(errors), max(errors, default=math.nan), last_error, accurate)


def _sampled_steps(method: Admm, batch: Batch) -> list[tuple[XStep, Tensor]]:
    """The steps and the run's solutions. Of two runs, the first is followed while it lasts."""
    kept: dict[int, tuple[XStep, Tensor]] = {}

    def observe(step: XStep, x: Tensor) -> None:
        last = max(kept, default=0)
        if last not in _ITERATIONS:
            kept.pop(last, None)
        kept[last + 1] = tree_map(lambda leaf: leaf[:1], (step, x))

    method._observed_design(batch, observe)
    return [pair for pair in kept.values() if pair[0].centre.isfinite().all()]


def _relax(
    maps: NDArray, offsets: NDArray, centre: NDArray, weights: NDArray, pull: NDArray
) -> RelaxedStep:
    """One `XStep` as two forms in (s, 1), where x = centre + basis · s spans the maps' rows."""
    basis = np.linalg.qr(np.concatenate(maps).conj().T).Q
    images = np.concatenate([maps @ basis, (offsets + maps @ centre)[..., None]], -1)
    linear = np.einsum("kml,km->l", images.conj(), pull)
    cost = bordered(np.eye(len(linear) - 1), -linear[:-1], -linear[:-1], -2 * linear[-1].real)
    cost -= np.einsum("k,kml,kmn->ln", weights, images.conj(), images, optimize=True)
    # The constant would only spoil the solver's scaling.
    constant, cost[-1, -1] = cost[-1, -1].real, 0
    options = {} if len(cost) <= _MOST_FOR_CLARABEL else {"solver": "SCS", "eps": ACCURACY}
    relaxed = relax_x_step(cost, images[0].conj().T @ images[1], **options)
    return relaxed._replace(value=relaxed.value + constant)


def _error(step: XStep, x: Tensor, optimal: float) -> float:
    """How far x (1, N) is from the optimal value, over ‖x‖², or from meeting the constraint."""
    h = step.images(x)[0]
    gains = h.abs().square().sum(-1)
    rewards = step.weights[0] @ gains + 2 * torch.vdot(step.pull.flatten(), h.flatten()).real
    value = (x - step.centre).abs().square().sum() - rewards
    # The maps' own size keeps a step that rightly cancels both channels from counting as wrong.
    scale = gains.sum() + step.maps.abs().square().sum() + 1e-300
    misses = (value - optimal).abs() / (1 + x.abs().square().sum()), torch.vdot(*h).abs() / scale
    return torch.maximum(*misses).nan_to_num(math.inf, math.inf).item()
