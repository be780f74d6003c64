"""Run the benchmarks, and write their tables into docs/benchmarks.md.

A table is replaced as soon as all of its cases have run and passed. The raw figures stay in
.benchmarks/NAME.json.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.layouts import LAYOUTS
from benchmarks.page import DOCS, replace

FOLDER = Path(__file__).parent
REPORTS = FOLDER.parent / ".benchmarks"


def measure(name: str, quick: bool) -> str | None:
    """The table of that name; None if a case failed, or if all were skipped."""
    REPORTS.mkdir(exist_ok=True)
    report = REPORTS / f"{name}{'-quick' * quick}.json"
    command = [sys.executable, "-m", "pytest", "-q", str(FOLDER / f"test_{name}.py")]
    command += [f"--benchmark-json={report}", "--benchmark-quiet", *["--quick"] * quick]
    # The page states two threads, whatever the machine has.
    environment = os.environ | {f"{name}_NUM_THREADS": "2" for name in ("OMP", "MKL", "OPENBLAS")}
    if subprocess.call(command, cwd=FOLDER.parent, env=environment) or not report.stat().st_size:
        return None
    cases = json.loads(report.read_text(encoding="utf-8"))["benchmarks"]
    return LAYOUTS[name]([c["extra_info"] | {"seconds": c["stats"]["median"]} for c in cases])


def main() -> int:
    """The number of tables that could not be made."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.table", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(LAYOUTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; print, and do not write")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(LAYOUTS):
        parser.error(f"no table is called {', '.join(unknown)}. Choose from {', '.join(LAYOUTS)}.")
    failures = 0
    for name in arguments.names or LAYOUTS:
        started = time.perf_counter()
        table = measure(name, arguments.quick)
        if table is None:
            failures += 1
        elif arguments.quick:
            print(table)
        else:
            replace(DOCS / "benchmarks.md", name, table)
        outcome = "done" if table else "NOT MADE"
        print(f"{name}: {outcome} after {time.perf_counter() - started:.0f} s", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main())
