"""Time the cases that arrive on standard input, with the first `risbc_torch` on the path."""

import json
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import torch

import risbc_torch as rb
from benchmarks.settings import prepared, scenario, setting
from benchmarks.timing import repeat


@lru_cache(maxsize=1)
def _calls(name: str, solver: str, count: int, batch: int, engine: str) -> list[Callable[[], Any]]:
    """One call for each batch, with whatever has to be compiled or imported done."""
    channels, problem = setting(name, count)
    if solver == "draw":
        return [partial(scenario(name).draw, count)]
    prepared(solver, channels[:2], problem, engine=engine)()
    parts = (channels[first : first + batch] for first in range(0, count, batch))
    return [prepared(solver, part, problem, engine=engine) for part in parts]


def run(quick: bool, **case: Any) -> dict[str, Any]:
    """The least seconds for all realizations, and their objectives: NaN for one not solved."""
    calls = _calls(**case)
    times, results = repeat(lambda: [call() for call in calls], quick)
    if case["solver"] == "draw":
        return {"seconds": min(times)}
    status, objective = (
        torch.cat([getattr(result, key) for result in results]) for key in ("status", "objective")
    )
    solved = (status == rb.Status.CONVERGED) | (status == rb.Status.ITERATION_LIMIT)
    return {"seconds": min(times), "objectives": objective.where(solved, torch.nan).tolist()}


if __name__ == "__main__":
    torch.set_num_threads(2)
    print(json.dumps(rb.__file__), flush=True)
    for line in sys.stdin:
        print(json.dumps(run(**json.loads(line))), flush=True)
