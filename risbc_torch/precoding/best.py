"""The best precoders that the library can find for a fixed effective channel."""

import torch
from torch import Tensor

from risbc_torch.model.sinr import meets_demands, objective, sinr
from risbc_torch.numerics.tensors import choose
from risbc_torch.precoding.demands import precoders_for_demands
from risbc_torch.precoding.duality import best_by_duality
from risbc_torch.precoding.loss import Loss
from risbc_torch.precoding.mrt import mrt
from risbc_torch.precoding.separate_budgets import best_with_separate_budgets
from risbc_torch.precoding.two_user import best_with_equal_budgets, best_with_total_budget
from risbc_torch.precoding.wmmse import MAX_ITERATIONS, Precoding, wmmse
from risbc_torch.precoding.zero_forcing import zero_forcing
from risbc_torch.problems.base import Problem, splits_power_equally
from risbc_torch.problems.sum_rate import SumRate
from risbc_torch.problems.weighted_sinr import WeightedSinr


def best_precoders(effective: Tensor, problem: Problem) -> Tensor:
    """Rows w_k (B, K, M) of total power at most 1, for whitened rows h_k (B, K, M).

    Without `min_sinr` they are globally optimal for one or two users and with `free_power`.
    """
    standard = standard_precoding(effective, problem).precoders
    users = effective.shape[1]
    if users <= 2 or not isinstance(problem, SumRate) or problem.min_sinr is not None:
        return standard
    # Both searches are local, and they end at different choices of users.
    other = best_by_duality(Loss(problem, users, effective.device), effective)
    return _better(effective, problem, standard, other)


def standard_precoding(
    effective: Tensor, problem: Problem, max_iterations: int = MAX_ITERATIONS
) -> Precoding:
    """The global optimum where a direct search finds it, and one local method elsewhere."""
    users = effective.shape[1]
    if problem.min_sinr is not None and users > 1:
        # Where zero forcing is all but optimal, the search's margin on demands can cost more.
        candidates = precoders_for_demands(effective, problem), zero_forcing(effective, problem)
        return finished(_better(effective, problem, *candidates))
    separate = splits_power_equally(problem)
    # With free power no mix beats the user with the largest weighted gain served alone.
    if users == 1 or (isinstance(problem, WeightedSinr) and not separate):
        return finished(mrt(effective, problem))
    if users == 2:
        search = best_with_equal_budgets if separate else best_with_total_budget
        return finished(search(effective, problem))
    return (best_with_separate_budgets if separate else wmmse)(effective, problem, max_iterations)


def _better(effective: Tensor, problem: Problem, first: Tensor, second: Tensor) -> Tensor:
    """`first`, unless `second` meets the demands and `first` misses them or clearly scores less."""
    sinrs = sinr(effective, torch.stack([first, second]))
    scores, met = objective(problem, sinrs), meets_demands(problem, sinrs)
    return choose(met[1] & (~met[0] | (scores[1] > scores[0] * (1 + 1e-9))), second, first)


def finished(precoders: Tensor) -> Precoding:
    """Precoders that took no iteration."""
    steps = torch.zeros(len(precoders), dtype=torch.int64, device=precoders.device)
    return Precoding(precoders, steps == 0, steps)


def precoding_footprint(antennas: int, users: int) -> int:
    """Peak working memory of `best_precoders` per realization, in bytes, on the generous side."""
    return 2**16 + 16 * users * (16 * users**2 + 16 * (users + 4) * antennas)
