"""The questions that a search asks of a loss, passed on to that of the problem."""

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.records import Arena, Record, few, is_set
from risbc_torch.kernels.numerics.linalg import scale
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
    Terms,
    is_small,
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
from risbc_torch.kernels.precoding.uplink import safe_backoff
from risbc_torch.kernels.problems.capacity import Modes, differentiate_capacity, new_modes, streams
from risbc_torch.kernels.search.batch import Realization, measure


class Losses(Record):
    """The problem's loss, and what only some kinds need."""

    loss: Loss
    balancing: Balancing
    modes: Modes
    stop: int


def new_losses(arena: Arena, terms: Terms, antennas: int) -> Losses:
    """Room for the loss."""
    modes = (len(terms.weights), antennas) if terms.kind == CAPACITY else (0, 0)
    return Losses(
        loss=new_loss(arena, terms, antennas),
        balancing=new_balancing(arena, terms),
        modes=new_modes(arena, *modes),
    )


@inlined
def chooses_users(loss: Loss) -> bool:
    """Whether the loss is one of rates, for which it can be better to leave users out."""
    return loss.kind in (SUM_RATE, EFFICIENCY)


@compiled
def back_off(loss: Loss) -> float:
    """Lower the loss's channels to where it can be computed. Returns the factor."""
    demand = 0.0
    for user in range(len(loss.h)):
        demand = max(demand, loss.demands[user])
    factor = safe_backoff(loss.uplink, loss.h, demand) if loss.kind == SUM_RATE else 1.0
    for user in range(len(loss.h)):
        scale(loss.h[user], factor, loss.h[user])
    return factor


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
