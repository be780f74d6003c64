"""An independent check of a run: CVXPY's bound beside the objective, for a few realizations."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from risbc_torch.model.channel_map import normalized_map
from risbc_torch.model.channels import Channels, Sizes
from risbc_torch.model.errors import InputError, require_integer
from risbc_torch.model.solution import Solution, Status
from risbc_torch.problems.base import Problem, check_problem, per_user
from risbc_torch.reference.relaxation import relax_maps

MAX_ELEMENTS = 256


@dataclass(frozen=True, eq=False)
class CrossCheck:
    """NumPy arrays with one entry for each realization that was checked.

    Attributes:
        realization: its index.
        objective: what the solution reached.
        bound: the relaxation's bound on any design with orthogonal channels, to about 1e-5 of its
            size; NaN if there is no such design.
        gap: 1 − objective / bound. Near zero proves the design optimal in that model. A design
            whose channels are not orthogonal may have a negative gap.
        rank_one: whether the relaxation is tight. If not, even the optimum has a gap.
        accurate: whether.
    """

    realization: NDArray
    objective: NDArray
    bound: NDArray
    gap: NDArray
    rank_one: NDArray
    accurate: NDArray


def check_applicable(problem: Problem, sizes: Sizes) -> None:
    """Raise `InputError` where `cross_check` does not apply."""
    check_problem(problem, sizes.users)
    if not problem._linear or sizes.users != 2:
        raise InputError(
            f"The cross-check covers WeightedSinr with two users, not {type(problem).__name__} "
            f"with K = {sizes.users}. Leave it out."
        )
    if "free_power" in problem._conditions():
        raise InputError("The cross-check assumes an equal power split. Leave out free_power.")
    if sizes.elements > MAX_ELEMENTS:
        raise InputError(
            f"N = {sizes.elements} elements is past the cross-check's limit of {MAX_ELEMENTS}. "
            "Use certify for a bound at this size."
        )


def cross_check(
    channels: Channels, problem: Problem, solution: Solution, count: int = 8
) -> CrossCheck:
    """Solve the semidefinite relaxation with CVXPY for the first `count` valid realizations.

    It shares no iteration with the methods, and takes seconds for each realization at N = 80.
    """
    if not isinstance(channels, Channels) or not isinstance(solution, Solution):
        raise InputError("cross_check takes Channels, a problem and the Solution that solve gave.")
    check_applicable(problem, channels.sizes)
    require_integer("count", count)
    if solution.theta.shape != (len(channels), channels.sizes.elements):
        raise InputError(
            f"The solution has θ of shape {tuple(solution.theta.shape)}, which does not belong to "
            f"{channels}. Pass the channels that were solved."
        )
    rows = np.flatnonzero(solution.status.cpu().numpy() != Status.INVALID_INPUT)[:count]
    relaxations = []
    for row in rows.tolist():
        links, gain = normalized_map(channels[row].to("cpu"))
        weights, noise = (per_user(problem, name, 2, gain.device) for name in ("weights", "noise"))
        maps = links.columns()[0].permute(1, 2, 0).numpy(force=True)
        shares = weights * gain[0] * problem.power / (2 * noise)
        relaxations.append(relax_maps(maps, shares.numpy(force=True)))
    bound = np.array([relaxation.bound for relaxation in relaxations], float)
    rank_one = np.array([relaxation.rank_one for relaxation in relaxations], bool)
    objective = solution.objective.cpu().numpy()[rows]
    gap = (bound - objective) / np.where(bound == 0, 1, bound)
    return CrossCheck(
        rows, objective, bound, gap, rank_one, np.array([r.accurate for r in relaxations])
    )
