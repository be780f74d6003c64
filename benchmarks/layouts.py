"""The tables of docs/benchmarks.md. Each takes the rows that its `test_NAME.py` recorded."""

from statistics import fmean
from typing import Any

from benchmarks.page import markdown, number
from benchmarks.relations import MARGIN
from benchmarks.settings import TITLES

Row = dict[str, Any]
MODES = ["one thread", "two threads", "B = 1"]


def _milliseconds(row: Row) -> float:
    """Per realization."""
    return 1e3 * row["seconds"] / len(row["objectives"])


def _relative_objective(row: Row, base: Row) -> str:
    """The ratio of the mean objectives, over the realizations that both solved."""
    count = min(len(row["objectives"]), len(base["objectives"]))
    return f"{fmean(row['objectives'][:count]) / fmean(base['objectives'][:count]):.5f}"


def peers(rows: list[Row]) -> str:
    """Each method over the fastest peer, then over the CVXPY peers, then every solver's time."""
    fastest, against_cvxpy, times = [], [], []
    for setting, title in TITLES.items():
        ours: dict[str, list[Row]] = {}
        for row in rows:
            if row["setting"] == setting and row["mode"] in MODES:
                ours.setdefault(row["solver"], []).append(row)
        theirs = [row for row in rows if row["setting"] == setting and row["mode"] == "peer"]
        if not (ours and theirs):
            continue
        for solver, runs in ours.items():
            for peer in theirs:
                gains = [number(_milliseconds(peer) / _milliseconds(run)) for run in runs]
                line = [title, solver, peer["solver"], *gains, _relative_objective(runs[0], peer)]
                if peer is min(theirs, key=_milliseconds) and "torch" not in solver:
                    fastest.append(line)
                if "CVXPY" in peer["solver"] and solver.startswith(("`admm`", "`joint`")):
                    against_cvxpy.append(line)
        first = next(iter(ours.values()))[0]
        for runs in [*ours.values(), *([peer] for peer in theirs)]:
            cells = [*(number(_milliseconds(run)) for run in runs), "", ""][: len(MODES)]
            count, objective = len(runs[0]["objectives"]), _relative_objective(runs[0], first)
            times.append([title * (runs[0] is first), runs[0]["solver"], count, *cells, objective])
    gains = ["Times faster: " + MODES[0], *MODES[1:], "Objective over the peer's"]
    each = ["ms each: " + MODES[0], *MODES[1:], "Objective over the first row's"]
    parts = [
        markdown(["Setting", "Method", "Fastest peer", *gains], fastest),
        "### Against CVXPY",
        markdown(["Setting", "Method", "Peer", *gains], against_cvxpy),
        "### The times behind these ratios",
        markdown(["Setting", "Solver", "Realizations", *each], times),
    ]
    return "\n\n".join(parts)


def release(rows: list[Row]) -> str:
    """Today's speed over that of the last release."""
    header = ["Method", "Setting", "Released, ms each", "Today, ms each", "Times faster"]
    header += ["The same in torch", "Two threads over one", "Objective over the released"]
    lines = []
    for row in rows:
        each, drawing = row["each"], row["solver"] == "draw"
        old, new = each["old"], each["new"]
        ratios = [
            old / new,
            each.get("released torch", old) / each.get("torch", new),
            each["one thread"] / new,
        ]
        lines.append(
            [
                f"`{row['solver']}`" + ", B = 1" * row["singly"],
                TITLES[row["setting"]],
                *map(number, (1e3 * old, 1e3 * new)),
                *(f"{ratio:.2f}" for ratio in ratios),
                "" if drawing else f"{row['objective']:.5f}",
            ]
        )
    return markdown(header, lines)


def quality(rows: list[Row]) -> str:
    """Results on the reference channels."""
    lines = []
    for row in rows:
        method, comma, variant = row["solver"].partition(",")
        shares = [f"{row[key]:.3%}" for key in ("of_means", "mean", "worst")]
        lines.append([row["setting"], f"`{method}`{comma}{variant}", *shares, row["note"]])
    return markdown(["Channels", "Method", "Ratio of means", "Mean ratio", "Worst draw", ""], lines)


def relations(rows: list[Row]) -> str:
    """Broken relations and the distance to a longer search, by surface, objective and kind."""
    cells = [cell | {"kind": row["kind"]} for row in rows for cell in row["cells"]]

    def line(title: str, some: list[Row]) -> list[object]:
        broken, behind = ([v for cell in some for v in cell[key]] for key in ("broken", "behind"))
        counts = [sum(share > MARGIN for share in shares) for shares in (broken, behind)]
        mean, worst = 1 - fmean(behind), 1 - max(behind)
        return [
            title,
            len(broken),
            counts[0],
            f"{max(broken):.1%}",
            f"{mean:.2%}",
            counts[1],
            f"{worst:.1%}",
        ]

    def grouped(key: str, some: list[Row], suffix: str = "") -> list[list[object]]:
        names = dict.fromkeys(cell[key] for cell in some)
        return [line(name + suffix, [c for c in some if c[key] == name]) for name in names]

    grids = [cell for cell in cells if "bit" in cell["surface"]]
    smooth = [cell for cell in cells if "bit" not in cell["surface"]]
    lines = [
        line("**all**", cells),
        line("**continuous phases**", smooth),
        line("**phase grids**", grids),
    ]
    lines += [*grouped("surface", cells), *grouped("objective", cells), *grouped("kind", cells)]
    header = ["Designs", "Draws", "Relation broken", "By at most", "Mean share of a longer search"]
    return markdown([*header, "Under 99 % of it", "Worst draw"], lines)


def limit(rows: list[Row]) -> str:
    """Arithmetic rates and operator counts. Rows without a solver are matrix multiplies."""
    peak = max(row["flops"] / row["seconds"] for row in rows if "solver" not in row)
    header = ["Method", "Setting", "Engine", "Share of that rate", "Mean iterations"]
    header += ["Operators per iteration", "Host reads per iteration"]
    lines = [
        [
            f"`{row['solver']}`",
            TITLES[row["setting"]],
            row["engine"],
            f"{row['flops'] / row['seconds'] / peak:.1%}",
            number(row["iterations"]),
            row["operators"],
            f"{row['reads']:.2f}",
        ]
        for row in rows
        if "solver" in row
    ]
    rate = "The faster of torch and NumPy multiplies complex64 matrices of order 2048"
    return f"{rate} at {number(peak / 1e9)} GFLOP/s.\n\n{markdown(header, lines)}"


def compiling(rows: list[Row]) -> str:
    """The first compiled solve of a process."""
    return markdown(
        ["Method", "Seconds with an empty cache", "In a later process"],
        ([f"`{row['solver']}`", number(row["empty"]), number(row["filled"])] for row in rows),
    )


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
        each, mebibytes = (
            number(1e3 * row["seconds"] / row["size"][0]),
            number(row["bytes"] / 2**20),
        )
        cell = f"{each} ms, {row['iterations']:.0f} steps, {mebibytes} MiB"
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


LAYOUTS = {
    layout.__name__: layout
    for layout in (quality, relations, peers, release, limit, memory, growth, compiling, study)
}
