"""A second search for the realizations whose demands `joint` has missed.

A search that weighs an objective against demands can end where they cannot be met. The design that
balances the SINRs in proportion to the demands aims at nothing else, so it is the better judge.
"""

from collections.abc import Callable

import torch

from risbc_torch.model.channels import Channels
from risbc_torch.model.solution import Solution, concatenate
from risbc_torch.model.status import Status
from risbc_torch.problems.arguments import SURFACE_ARGUMENTS, per_user
from risbc_torch.problems.base import Problem
from risbc_torch.problems.max_min_sinr import MaxMinSinr
from risbc_torch.problems.objective import TOLERANCE

# Solves the channels for a problem, from a warm start or from none.
Solver = Callable[[Channels, Problem, Solution | None], Solution]


def second_chance(
    solution: Solution, channels: Channels, problem: Problem, solve: Solver
) -> Solution:
    """`solution`, with each infeasible design searched anew from a balancing one that is feasible.

    Without a cap on the power, a search for the least power is itself that balancing.
    """
    if "min_sinr" not in problem._conditions() or problem.power is None:
        return solution
    rows = (solution.status == Status.NO_FEASIBLE_POINT).nonzero()[:, 0]
    if not len(rows):
        return solution
    demands = per_user(problem, "min_sinr", channels.sizes.users, torch.device("cpu")).tolist()
    surface = {name: getattr(problem, name) for name in SURFACE_ARGUMENTS}
    balance = MaxMinSinr(problem.power, problem.noise, weights=demands, **surface)
    balanced = solve(channels[rows], balance, None)
    meets = balanced.objective >= 1 - TOLERANCE
    if not meets.any():
        return solution
    again = solve(channels[rows[meets]], problem, balanced[meets])
    order = torch.arange(len(solution), device=rows.device)
    order[rows[meets]] = len(solution) + torch.arange(len(again), device=rows.device)
    return concatenate([solution, again])[order]
