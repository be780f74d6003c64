"""The objective of the orthogonal model in the users' gains: `orthogonal.gains`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import SmallReals
from risbc_torch.kernels.language.records import Arena, Record
from risbc_torch.kernels.numerics.linalg import copy, norm2, normalize, scale
from risbc_torch.kernels.precoding.water_filling import water_fill
from risbc_torch.kernels.search.batch import Realization
from risbc_torch.problems.objective import Objective
from risbc_torch.search.orthogonality.gains import MISSED_SHARE


class Goal(Record):
    """The problem. The arrays are (K,)."""

    weights: SmallReals
    demands: SmallReals
    separate_budgets: bool  # each user has its own budget
    logarithmic: bool  # rates are summed, not SINRs
    whitened: SmallReals  # the gains that `split_power` reads
    powers: SmallReals  # and the shares that it finds
    heights: SmallReals


def new_goal(arena: Arena, objective: Objective) -> Goal:
    """The goal of a `WeightedSum`."""
    return Goal(
        arena,
        **dict.fromkeys(("whitened", "powers", "heights"), len(objective.weights)),
        weights=objective.weights.numpy(),
        demands=objective.demands.numpy(),
        separate_budgets=objective.separate_budgets,
        logarithmic=not objective.linear,
    )


@inlined
def utility(goal: Goal, user: int, sinr: float) -> float:
    """The user's weighted term of the objective."""
    return goal.weights[user] * (math.log1p(sinr) / math.log(2) if goal.logarithmic else sinr)


@compiled
def split_power(goal: Goal) -> None:
    """The best shares of the power when SINR_k = powers_k · whitened_k; demands come first."""
    gains, powers, users = goal.whitened, goal.powers, len(goal.powers)
    if goal.separate_budgets:
        for user in range(users):
            powers[user] = 1 / users
        return
    needed, best = 0.0, 0
    for user in range(users):
        powers[user] = goal.demands[user] / max(gains[user], 1e-77)
        needed += powers[user]
        if goal.weights[user] * gains[user] > goal.weights[best] * gains[best]:
            best = user
    for user in range(users):
        powers[user] /= max(needed, 1.0)
    if goal.logarithmic:
        water_fill(gains, goal.weights, max(1 - needed, 0.0), goal.heights, powers)
    else:
        powers[best] += max(1 - needed, 0.0)


@compiled
def find_slopes(goal: Goal, snr: SmallReals, gains: SmallReals, slopes: SmallReals) -> None:
    """The objective's slopes in the normalized gains, scaled so that Σ slope · gain = 1."""
    whole = 1e-300
    for user in range(len(gains)):
        goal.whitened[user] = snr[user] * (gains[user] + 1e-12)
        whole += goal.weights[user] * goal.whitened[user]
    split_power(goal)
    for user in range(len(gains)):
        own = goal.weights[user] * goal.whitened[user] / whole
        slopes[user] = (own if goal.separate_budgets else goal.powers[user]) / (gains[user] + 1e-12)


@compiled
def value_of(goal: Goal, snr: SmallReals, gains: SmallReals) -> float:
    """The objective without interference; where demands are missed, minus the worst share."""
    for user in range(len(gains)):
        goal.whitened[user] = snr[user] * gains[user]
    split_power(goal)
    value = shortfall = 0.0
    for user in range(len(gains)):
        sinr, demand = goal.powers[user] * goal.whitened[user], goal.demands[user]
        value += utility(goal, user, sinr)
        shortfall = max(shortfall, (demand - sinr) / max(demand, 1e-300))
    return -shortfall if shortfall > MISSED_SHARE else value


@compiled
def transmit(one: Realization, goal: Goal) -> None:
    """Whiten the channels, and set w_k = √p_k · h_k / ‖h_k‖."""
    for user in range(len(one.h)):
        copy(one.h[user], one.precoders[user])
        normalize(one.precoders[user])
        scale(one.h[user], math.sqrt(one.snr[user]), one.h[user])
        goal.whitened[user] = norm2(one.h[user])
    split_power(goal)
    for user in range(len(one.h)):
        scale(one.precoders[user], math.sqrt(goal.powers[user]), one.precoders[user])
