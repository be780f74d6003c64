"""The questions that the search asks of a loss, passed on to that of the problem."""

from typing import Any

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.records import Arena, Record, few, is_set
from risbc_torch.kernels.precoding.duality import (
    differentiate_rates,
    first_levels,
    rate_loss,
    rate_precoders,
)
from risbc_torch.kernels.precoding.loss import (
    BALANCING,
    CAPACITY,
    EFFICIENCY,
    SUM_RATE,
    Loss,
    new_loss,
)
from risbc_torch.kernels.precoding.power_control import (
    Balancing,
    balanced_precoders,
    balanced_value,
    differentiate_balance,
    first_powers,
    new_balancing,
)
from risbc_torch.kernels.problems.capacity import Modes, differentiate_capacity, new_modes, streams
from risbc_torch.kernels.search.batch import Realization, measure
from risbc_torch.model.channels import Sizes
from risbc_torch.problems.base import Problem

# By the names in a problem's `_kernel`.
_KINDS = {
    "sum-rate": SUM_RATE,
    "efficiency": EFFICIENCY,
    "balancing": BALANCING,
    "capacity": CAPACITY,
}


def loss_kind(problem: Problem) -> int:
    """Which of the compiled losses the problem has."""
    return next(kind for name, kind in _KINDS.items() if name in problem._kernel)


class Losses(Record):
    """The problem's loss, and what only some kinds need."""

    loss: Loss
    balancing: Balancing
    modes: Modes
    stop: int


def new_losses(arena: Arena, problem: Problem, objective: Any, sizes: Sizes) -> Losses:
    """Room for the loss of a problem's `Objective`."""
    kind, (_, antennas, users) = loss_kind(problem), sizes
    if kind == BALANCING:
        weights = objective.loss.targets
        balancing = new_balancing(arena, users, objective.loss.meet, objective.loss.budget)
    else:
        weights, balancing = objective.weights, new_balancing(arena, 0, False, False)
    overhead = objective.overhead if kind == EFFICIENCY else 0.0
    return Losses(
        loss=new_loss(arena, kind, weights.numpy(), antennas, overhead),
        balancing=balancing,
        modes=new_modes(arena, *((users, antennas) if kind == CAPACITY else (0, 0))),
    )


@inlined
def chooses_users(loss: Loss) -> bool:
    """Whether the loss is one of rates, for which it can be better to leave users out."""
    return loss.kind in (SUM_RATE, EFFICIENCY)


@inlined
def is_small(loss: Loss) -> bool:
    """Whether there are so `few` users and antennas that each has one block."""
    return len(loss.h) <= 4 and len(loss.h[0]) <= 4


@compiled
def first_variables(losses: Losses, favoured: int) -> None:
    """The variables at a start that favours this user, if there is such a user."""
    if is_set(losses.stop):
        return
    if chooses_users(losses.loss):
        first_levels(losses.loss, favoured)
    elif losses.loss.kind == BALANCING:
        first_powers(losses.loss, losses.balancing)


@compiled
def differentiate(losses: Losses) -> float:
    """The loss at its channels and variables, with its gradient, compliance and pull."""
    loss = losses.loss
    if is_set(losses.stop):
        return 0.0
    if chooses_users(loss):
        return differentiate_rates(few(loss)) if is_small(loss) else differentiate_rates(loss)
    if loss.kind == BALANCING:
        return differentiate_balance(loss, losses.balancing, losses.stop)
    return differentiate_capacity(loss, losses.modes, losses.stop)


@compiled
def value_of(losses: Losses, bar: float) -> float:
    """The loss alone. It may be rough if it is above the `bar`."""
    loss = losses.loss
    if chooses_users(loss) and not is_set(losses.stop):
        return rate_loss(few(loss)) if is_small(loss) else rate_loss(loss)
    if loss.kind == BALANCING:
        return balanced_value(loss, losses.balancing, bar, losses.stop)
    return differentiate(losses)


@compiled
def find_precoders(losses: Losses, one: Realization) -> None:
    """The precoders for `one.h`, and their SINRs. The loss holds those channels, backed off."""
    loss = losses.loss
    if loss.kind == CAPACITY:
        streams(one.h, losses.modes, one.precoders, one.sinr, losses.stop)
        return
    if loss.kind == BALANCING:
        balanced_precoders(loss, losses.balancing, one.precoders, losses.stop)
    else:
        rate_precoders(loss, one.h, one.precoders, losses.stop)
    measure(one)
