"""Time the cases that arrive on standard input, with the first `risbc_torch` on the path."""

import json
import sys
import time
from functools import lru_cache

import torch

import risbc_torch as rb
from benchmarks.settings import setting

# A short case is repeated, since the other process's threads spin for a while after its turn.
_LEAST_SECONDS = 0.4
_setting = lru_cache(maxsize=1)(setting)


def run(name: str, method: str, count: int, calls: int, threads: int, **options: str) -> dict:
    """The seconds and the mean objective of `count` realizations, split over so many calls."""
    channels, problem = _setting(name, count)
    parts = [channels[first : first + count // calls] for first in range(0, count, count // calls)]
    torch.set_num_threads(threads)
    times: list[float] = []
    while sum(times) < _LEAST_SECONDS:
        started = time.perf_counter()
        if method == "draw":
            results = [setting(name, count)[0].bs_ris[:, 0].real]
        else:
            results = [rb.solve(part, problem, method, **options).objective for part in parts]
        times.append(time.perf_counter() - started)
    return {"seconds": min(times), "objective": float(torch.cat(results).mean())}


if __name__ == "__main__":
    print(json.dumps(rb.__file__), flush=True)
    for line in sys.stdin:
        print(json.dumps(run(**json.loads(line))), flush=True)
