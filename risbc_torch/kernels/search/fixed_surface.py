"""The loss's best variables for fixed channels: `Loss.search` from its `fixed_starts`."""

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.arrays import Reals, SmallReals
from risbc_torch.kernels.language.records import Arena, Record
from risbc_torch.kernels.numerics.lbfgs import State, new_state
from risbc_torch.kernels.numerics.linalg import copy
from risbc_torch.kernels.numerics.minimize import minimize, set_out
from risbc_torch.kernels.numerics.multistart import Schedule, new_schedule
from risbc_torch.kernels.precoding.duality import first_levels, first_power, level_of
from risbc_torch.kernels.precoding.loss import BALANCING, Loss
from risbc_torch.kernels.precoding.power_control import balance
from risbc_torch.kernels.precoding.zero_forcing import greedy_users
from risbc_torch.kernels.problems.objective import chooses_users
from risbc_torch.kernels.search.space import Space, put_variables
from risbc_torch.numerics.minimize import Minimizer, stages
from risbc_torch.precoding.duality import SILENT_LEVEL
from risbc_torch.precoding.loss import SEARCH_STEPS, SEARCH_TOLERANCE


class Fit(Record):
    """The search, and the `variables` that it has found."""

    variables: Reals
    states: list[State]
    first: Schedule
    again: Schedule  # with the earlier variables as one more start
    served: SmallReals


def new_fit(arena: Arena, users: int, size: int) -> Fit:
    """Room for the search over `size` variables."""
    count = 2 * users + 3
    first, again = (
        new_schedule(stages(starts), Minimizer.check_every, SEARCH_TOLERANCE, SEARCH_STEPS)
        for starts in (count - 1, count)
    )
    states = [new_state(arena, size) for _ in range(count)]
    return Fit(arena, variables=size, states=states, first=first, again=again, served=users)


@compiled
def fit_variables(space: Space, fit: Fit, again: bool) -> None:
    """Find the best variables for the loss's channels."""
    loss = space.losses.loss
    if loss.kind == BALANCING:
        balance(loss, space.losses.balancing, space.losses.stop)
        put_variables(space, fit.variables)
    if not chooses_users(loss):
        return
    count = len(fit.states) - 1 + again
    for index in range(count):
        point = fit.states[index].here.point
        if index < len(fit.states) - 1:
            _fixed_start(loss, fit.served, index)
            put_variables(space, point)
        else:
            copy(fit.variables, point)
        set_out(space, fit.states[index])
    minimize(space, fit.states, count, fit.again if again else fit.first)
    copy(fit.states[0].here.point, fit.variables)


@compiled
def _fixed_start(loss: Loss, served: SmallReals, index: int) -> None:
    """In favour of each user, and of none; each user alone; then the set for zero forcing."""
    users = len(served)
    if index <= users:
        first_levels(loss, index)
        return
    first_power(loss)
    for k in range(users):
        served[k] = k == index - users - 1
    if index > 2 * users:
        greedy_users(loss, served)
    level = level_of(loss, 1.0)
    for k in range(users):
        loss.variables[k] = level if served[k] else SILENT_LEVEL
