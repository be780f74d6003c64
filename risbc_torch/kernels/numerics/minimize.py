"""Multi-start L-BFGS in a `Space`: `numerics.minimize`, without constraints."""

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.records import few, is_set
from risbc_torch.kernels.numerics.lbfgs import State, begin, conclude, propose
from risbc_torch.kernels.numerics.multistart import Schedule, run_stages
from risbc_torch.kernels.search.space import Space, evaluate
from risbc_torch.numerics.minimize import REACH


@compiled
def set_out(space: Space, state: State) -> None:
    """Begin a search at `state.here.point`."""
    evaluate(space, state.here)
    begin(state)


@compiled
def minimize(space: Space, states: list[State], count: int, plan: Schedule) -> None:
    """Search from the first `count` states, which have begun, and leave the best one in front."""
    plan.count = count
    run_stages(_step, _judge, space, states, plan, space.losses.stop)


@compiled
def descend(space: Space, state: State, steps: int) -> None:
    """Take so many steps."""
    for _ in range(steps):
        if not is_set(space.losses.stop):
            _step(space, state)


@compiled
def _step(space: Space, state: State) -> None:
    """Try one point."""
    if propose(few(state)):
        evaluate(space, state.there)
        conclude(few(state))


@inlined
def _judge(space: Space, state: State) -> None:
    standing, value, promise = state.standing, state.here.value, state.promise
    standing.error = promise
    standing.least = standing.score = -value
    standing.most = REACH * promise - value
