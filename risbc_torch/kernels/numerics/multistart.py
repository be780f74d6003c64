"""Several starts of one iteration, dropped stage by stage: `numerics.multistart`.

A state is any record with a field `standing`.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from risbc_torch.kernels.language import compiled
from risbc_torch.kernels.language.records import Record, is_set
from risbc_torch.numerics import multistart
from risbc_torch.numerics.driver import MOST_ITERATIONS


class Standing(Record):
    """How far a start is from converging, the least and most that it will reach, and its score."""

    error: float
    least: float
    score: float
    most: float


class Stage(Record):
    """Step until the error is below `tolerance` or after `steps`, then keep the `survivors`."""

    survivors: int
    tolerance: float
    steps: int


class Schedule(Record):
    """The stages and limits of a run, and how it went."""

    stages: list[Stage]
    check_every: int
    tolerance: float
    max_iterations: int
    count: int  # so many of the first states are still running
    iterations: int
    converged: bool


def new_schedule(
    stages: Iterable[multistart.Stage], check_every: int, tolerance: float, max_iterations: int
) -> Schedule:
    """The stages, followed by one in which the last start converges."""
    limit = min(max_iterations, MOST_ITERATIONS)
    records = [
        Stage(survivors=stage.survivors, tolerance=stage.tolerance, steps=stage.steps or limit)
        for stage in (*stages, multistart.Stage(0))
    ]
    return Schedule(
        stages=records, check_every=check_every, tolerance=tolerance, max_iterations=limit
    )


@compiled
def run_stages(
    step: Callable, judge: Callable, data: Any, states: list[Any], plan: Schedule, stop: int
) -> None:
    """Run the first `plan.count` states, and leave the best one in front.

    `step(data, state)` takes a step, and `judge(data, state)` brings its standing up to date.
    """
    plan.iterations = 0
    for number in range(len(plan.stages)):
        stage = plan.stages[number]
        if plan.count <= stage.survivors:
            continue
        tolerance = max(stage.tolerance, plan.tolerance)
        limit = min(stage.steps, plan.max_iterations)
        error = largest_error(states, plan.count, stage.survivors) if plan.iterations else math.inf
        while error > tolerance and plan.iterations < limit:
            steps = min(plan.check_every, limit - plan.iterations)
            # The steps of different starts are independent, so the CPU overlaps them.
            for _ in range(steps):
                for index in range(plan.count):
                    if is_set(stop):
                        return
                    step(data, states[index])
            for index in range(plan.count):
                judge(data, states[index])
            plan.iterations += steps
            error = largest_error(states, plan.count, stage.survivors)
        plan.converged = error <= tolerance
        put_best_first(states, plan.count, stage.survivors)
        plan.count = max(stage.survivors, 1)


@compiled
def largest_error(states: list[Any], count: int, survivors: int) -> float:
    """The largest error among the unbeaten starts; 0 if they are no more than may survive."""
    assured, error, unbeaten = -math.inf, 0.0, 0
    for index in range(count):
        assured = max(assured, states[index].standing.least)
    for index in range(count):
        standing = states[index].standing
        if not standing.most < assured:
            error, unbeaten = max(error, standing.error), unbeaten + 1
    return error if unbeaten > survivors else 0.0


@compiled
def put_best_first(states: list[Any], count: int, leaders: int) -> None:
    """Of the first `count` states, put those with the highest scores in front, in order."""
    for place in range(leaders):
        best = place
        for index in range(place + 1, count):
            score = states[best].standing.score
            if states[index].standing.score > score or math.isnan(score):
                best = index
        states[place], states[best] = states[best], states[place]
