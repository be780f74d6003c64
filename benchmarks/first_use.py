"""Time the first use of each of the `REQUESTS`, from the one given, until one has to compile.

It prints a line for each, and then ends, since Numba would reuse parts of that kernel in the next.
"""

import json
import os
import sys
from pathlib import Path

from benchmarks.settings import REQUESTS, prepared, setting
from benchmarks.timing import repeat

if __name__ == "__main__":
    cache = Path(os.environ["NUMBA_CACHE_DIR"])
    stored = set(cache.rglob("*.kernel"))
    # What torch does only once in a process is no cost of the kernels.
    prepared("orthogonal", *setting("paper-sum-rate", 1), engine="torch")()
    for name, solver in REQUESTS[int(sys.argv[1]) : int(sys.argv[2])]:
        (seconds,), _ = repeat(prepared(solver, *setting(name, 1)), quick=True)
        compiled = set(cache.rglob("*.kernel")) != stored
        print(json.dumps({"seconds": seconds, "compiled": compiled}))
        if compiled:
            break
