"""Timing a call, with as many repeats as a short one needs and none for a long one."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any, TypeVar

# Long enough for the threads of an earlier call to stop spinning, and for a steady median.
_LEAST_SECONDS = 0.4
Result = TypeVar("Result")


def repeat(function: Callable[[], Result], quick: bool = False) -> tuple[list[float], Result]:
    """The seconds of each call, and the last result. `quick` makes one call."""
    times: list[float] = []
    while True:
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
        if quick or sum(times) >= _LEAST_SECONDS:
            return times, result


def record(benchmark: Any, function: Callable[[], Result], quick: bool, **facts: Any) -> Result:
    """Store the median `seconds` and the `facts` in pytest's `benchmark`, and return the result."""
    times, result = benchmark.pedantic(repeat, (function, quick), rounds=1)
    benchmark.extra_info.update(facts, seconds=median(times))
    return result
