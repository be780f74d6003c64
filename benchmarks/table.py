"""Run the benchmarks and write their tables into docs/benchmarks.md.

    python -m benchmarks.table [pytest arguments, such as -k peers]

A table is replaced only if its benchmarks ran. The raw figures stay in .benchmarks/report.json.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import Any

FOLDER = Path(__file__).parent
REPORT = FOLDER.parent / ".benchmarks" / "report.json"
PAGE = FOLDER.parent / "docs" / "benchmarks.md"
Row = dict[str, Any]

SETTINGS = {
    "large": "weighted SINR, M = 40, N = 80",
    "small": "weighted SINR, M = 4, N = 10",
    "small-rate": "sum rate, M = 4, N = 10",
    "guo": "sum rate, M = K = 4, N = 100",
}
# The setting, our method, the peer, and the speed-up aimed for.
TARGETS = [
    ("large", "orthogonal", "SLSQP", 500),
    ("large", "admm", "SLSQP", 20),
    ("large", "admm", "CVXPY/SCS relaxation", 300),
    ("small", "admm", "SLSQP", 5),
    ("small-rate", "admm", "SLSQP", 5),
    ("guo", "joint", "L-BFGS-B", 50),
]


def number(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def markdown(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """A Markdown table."""
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def milliseconds(row: Row) -> float:
    """Per realization."""
    return 1e3 * row["seconds"] / len(row["objectives"])


def relative_objective(row: Row, base: Row) -> str:
    """The ratio of the mean objectives, over the realizations that both solved."""
    count = min(len(row["objectives"]), len(base["objectives"]))
    return f"{fmean(row['objectives'][:count]) / fmean(base['objectives'][:count]):.5f}"


def peers(rows: list[Row]) -> str:
    """The targets, and then every solver of each setting."""
    first: dict[tuple[str, str], Row] = {}
    for row in rows:
        first.setdefault((row["setting"], row["solver"]), row)
    lines = []
    for setting, method, peer, target in TARGETS:
        if (setting, method) in first and (setting, peer) in first:
            ours, theirs = first[setting, method], first[setting, peer]
            gain = milliseconds(theirs) / milliseconds(ours)
            aim = f"{target}, {'met' if gain >= target else 'missed'}"
            lines.append(
                [
                    SETTINGS[setting],
                    f"`{method}`",
                    peer,
                    number(gain),
                    aim,
                    relative_objective(ours, theirs),
                ]
            )
    parts = [
        markdown(
            ["Setting", "Method", "Peer", "Times faster", "Target", "Objective over the peer's"],
            lines,
        )
    ]
    for setting, title in SETTINGS.items():
        group = [row for row in rows if row["setting"] == setting]
        if group:
            header = [
                "Solver",
                "Threads",
                "Realizations",
                "ms each",
                "Objective over the first row's",
            ]
            lines = [
                [
                    row["solver"],
                    row["threads"],
                    len(row["objectives"]),
                    number(milliseconds(row)),
                    relative_objective(row, group[0]),
                ]
                for row in group
            ]
            parts.append(f"### {title[0].upper()}{title[1:]}\n\n{markdown(header, lines)}")
    return "\n\n".join(parts)


def quality(rows: list[Row]) -> str:
    """Results on the reference channels."""
    return markdown(
        ["Channels", "Method", "Result"],
        ([row["setting"], row["solver"], row["result"]] for row in rows),
    )


def limit(rows: list[Row]) -> str:
    """Arithmetic rates and operator counts. The first row is the matrix multiply."""
    peak = rows[0]["flops"] / rows[0]["seconds"]
    header = [
        "Method",
        "Setting",
        "Share of that rate",
        "Mean iterations",
        "Operators per iteration",
        "Host reads per iteration",
    ]
    lines = [
        [
            f"`{row['solver']}`",
            SETTINGS[row["setting"]],
            f"{row['flops'] / row['seconds'] / peak:.1%}",
            number(row["iterations"]),
            row["operators"],
            f"{row['reads']:.2f}",
        ]
        for row in rows[1:]
    ]
    rate = f"A complex64 matrix multiply of order 2048 runs at {number(peak / 1e9)} GFLOP/s."
    return f"{rate}\n\n{markdown(header, lines)}"


def memory(rows: list[Row]) -> str:
    """Peak resident memory."""
    return markdown(
        ["Method", "Peak resident memory"],
        ([f"`{row['solver']}`", f"{row['bytes'] / 1e9:.2f} GB"] for row in rows),
    )


def growth(rows: list[Row]) -> str:
    """One line per size, with one column per method."""
    methods = list(dict.fromkeys(row["solver"] for row in rows))
    cells: dict[tuple[int, ...], dict[str, str]] = {}
    for row in rows:
        each = 1e6 * row["seconds"] / row["size"][0] / row["iterations"]
        cell = f"{number(each)} µs, {number(row['bytes'] / 2**20)} MiB"
        cells.setdefault(tuple(row["size"]), {})[row["solver"]] = cell
    lines = [
        [*size, *(found.get(method, "") for method in methods)] for size, found in cells.items()
    ]
    return markdown([*"BNMK", *(f"`{method}`" for method in methods)], lines)


def study(rows: list[Row]) -> str:
    """The small and the large study."""
    row = rows[0]
    lines = [
        [f"{count:,}", number(seconds), number(peak)]
        for count, seconds, peak in zip(
            row["realizations"], row["run_seconds"], row["peak_mib"], strict=True
        )
    ]
    lines.append(["ratio", f"{row['time_ratio']:.1f}", f"{row['memory_ratio']:.2f}"])
    outside = (
        f"The larger run spends {row['share_outside_solver']:.1%} of its time outside the solver."
    )
    return f"{markdown(['Realizations', 'Seconds', 'Peak resident MiB'], lines)}\n\n{outside}"


def write(report: dict[str, Any]) -> None:
    """Replace the marked parts of the page with the tables of a pytest-benchmark report."""
    page = PAGE.read_text(encoding="utf-8")
    for section in (peers, quality, limit, memory, growth, study):
        name = section.__name__
        rows = [
            {**case["extra_info"], "seconds": case["stats"]["median"]}
            for case in report["benchmarks"]
            if case["extra_info"].get("section") == name
        ]
        if rows:
            marked = f"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
            page = re.sub(marked, section(rows) + "\n", page, count=1)
    PAGE.write_text(page, encoding="utf-8")


def main() -> int:
    """Run pytest on the benchmarks, and write the page if they all pass."""
    REPORT.parent.mkdir(exist_ok=True)
    options = [f"--benchmark-json={REPORT}", "--benchmark-quiet", *sys.argv[1:]]
    code = subprocess.call([sys.executable, "-m", "pytest", str(FOLDER), *options])
    if code == 0:
        write(json.loads(REPORT.read_text(encoding="utf-8")))
    return code


if __name__ == "__main__":
    sys.exit(main())
