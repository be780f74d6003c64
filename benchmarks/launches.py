"""What a solve in torch would take on a GPU, estimated from its operators. It is no measurement.

For one count: python -m benchmarks.launches SETTING METHOD
"""

import argparse
import math
from typing import NamedTuple

from benchmarks.operators import take_census
from benchmarks.settings import SETTINGS, prepared, setting

# Assumed: what Python and the driver take to start one operator, in seconds, and the bytes per
# second that the memory of a data-centre card sustains.
LAUNCH, BANDWIDTH = 8e-6, 1.3e12


class Count(NamedTuple):
    """One whole solve of `batch` realizations."""

    batch: int
    operators: int
    traffic: int  # bytes read and written
    estimate: float  # seconds, if each operator takes the longer of its launch and its bytes

    def break_even(self, cpu_seconds: float) -> float:
        """The batch from which the GPU beats a CPU that takes so long for `batch`.

        The GPU pays for its launches once, and for its bytes with each realization.
        """
        saved = (cpu_seconds - self.traffic / BANDWIDTH) / self.batch
        return self.operators * LAUNCH / saved if saved > 0 else math.inf


def count(name: str, solver: str, batch: int = 1000) -> Count:
    """Solve a setting in torch as one chunk, as a card's memory would allow."""
    solve = prepared(solver, *setting(name, batch), engine="torch", chunk_size=batch)
    with take_census() as census:
        solve()
    estimate = sum(max(LAUNCH, size / BANDWIDTH) for size in census.traffic)
    return Count(batch, census.operators, sum(census.traffic), estimate)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.launches", description=__doc__)
    parser.add_argument("setting", choices=SETTINGS)
    parser.add_argument("method")
    arguments = parser.parse_args()
    _, operators, traffic, estimate = count(arguments.setting, arguments.method)
    print(f"{operators:,} operators, {traffic / 1e9:.1f} GB, estimate {1e3 * estimate:.0f} ms")
