"""From a problem to the `Terms` of its compiled loss."""

from typing import Any

from risbc_torch.kernels.precoding.loss import BALANCING, CAPACITY, EFFICIENCY, SUM_RATE, Terms
from risbc_torch.problems.base import Problem

# By the names in a problem's `_kernel`.
_KINDS = {
    "sum-rate": SUM_RATE,
    "efficiency": EFFICIENCY,
    "balancing": BALANCING,
    "capacity": CAPACITY,
}


def terms_of(problem: Problem, objective: Any) -> Terms:
    """The compiled loss of a problem, with the numbers of its `Objective`."""
    kind = next(kind for name, kind in _KINDS.items() if name in problem._kernel)
    weights, loss = tuple(objective.weights.tolist()), objective.loss
    if kind == BALANCING:
        targets = tuple(loss.targets.tolist())
        return Terms(kind, weights, targets=targets, meet=loss.meet, budget=loss.budget)
    # Balanced SINRs meet the demands if any do.
    demands = () if loss.demands is None else tuple(loss.demands.tolist())
    overhead = objective.overhead if kind == EFFICIENCY else 0.0
    return Terms(kind, weights, demands, overhead, targets=demands)
