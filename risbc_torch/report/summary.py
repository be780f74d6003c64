"""The summary of one run, as strict JSON and as text."""

import json
import math
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from risbc_torch.model.solution import Status
from risbc_torch.report.statistics import mean_interval
from risbc_torch.studies.link_budget import LinkBudget
from risbc_torch.studies.single_run import Outcome, SingleRun, has_feasible_design

if TYPE_CHECKING:
    from risbc_torch.reference.cross_check import CrossCheck

FORMAT_VERSION = 1
# A feasible design within this share of its upper bound counts as proven optimal.
OPTIMALITY_GAP = 1e-4


def setting_lines(run: SingleRun, origin: str) -> list[str]:
    """What is about to be solved."""
    problem, (n, m, k) = run.problem, run.source.sizes
    noise = ", ".join(map(_watts, np.atleast_1d(problem.noise)))
    extras = [
        name if value is True else f"{name} {', '.join(f'{each:g}' for each in np.ravel(value))}"
        for name, value in asdict(problem).items()
        if name not in ("power", "noise") and value not in (None, False)
    ]
    return [
        f"Channels: {origin}, {run.source.convention} convention",
        f"Sizes: B = {len(run.source)} realizations, N = {n} elements, M = {m} antennas, "
        f"K = {k} users",
        "; ".join(
            [
                f"Problem: {problem._name}",
                f"power {_watts(problem.power)}",
                f"noise {noise}",
                *extras,
            ]
        ),
    ]


def _watts(value: float) -> str:
    return f"{value:.4g} W ({10 * math.log10(value) + 30:z.1f} dBm)"


@dataclass(frozen=True, eq=False)
class Summary:
    """A finished run. Means are over the feasible designs, and the others are counted."""

    run: SingleRun
    origin: str
    budget: LinkBudget
    outcome: Outcome
    cross_check: "CrossCheck | None" = None

    def data(self) -> dict[str, Any]:
        """Every figure of the summary, with NaN where there is none."""
        run, outcome, budget = self.run, self.outcome, self.budget
        count, feasible = len(outcome.status), has_feasible_design(outcome.status)
        valid = outcome.status != Status.INVALID_INPUT
        mean, half_width = mean_interval(outcome.objective[feasible])
        with np.errstate(all="ignore"):
            sinr_db = 10 * np.log10(outcome.sinr_sum / feasible.sum())
        return {
            "format_version": FORMAT_VERSION,
            "source": self.origin,
            "convention": run.source.convention,
            "realizations": count,
            **run.source.sizes._asdict(),
            "direct_link": budget.direct_db is not None,
            "problem": {"objective": run.problem._name, **asdict(run.problem)},
            "method": run.method._name,
            "options": asdict(run.method),
            "device": str(run.device),
            "snr_db": {
                "direct": budget.direct_db,
                "surface_random": budget.random_db,
                "surface_at_most": budget.aligned_db,
            },
            "warnings": budget.warnings,
            "objective": {
                "mean": mean,
                "half_width": half_width,
                "level": 0.95,
                "count": feasible.sum(),
                "mean_with_infeasible": mean_interval(outcome.objective[valid])[0],
            },
            "mean_sinr_db": sinr_db,
            "status": {status.name: (outcome.status == status).sum() for status in Status},
            "mean_iterations": outcome.iterations / valid.sum() if valid.any() else math.nan,
            "seconds": outcome.seconds,
            "realizations_per_second": count / outcome.seconds,
            "certificate": _certificate(outcome, feasible),
            "cross_check": self._cross_check_rows(),
            "out": run.options.out,
        }

    def json(self) -> str:
        """The figures as strict JSON, with null for NaN and infinity."""
        return json.dumps(_plain(self.data()), indent=2, allow_nan=False, default=str)

    def lines(self) -> list[str]:
        """The figures as text."""
        data = self.data()
        absent = "" if data["direct_link"] else ", with no direct link"
        lines = [f"Solved {self.run.problem._name} by {data['method']} on {data['device']}{absent}"]
        lines += self._mean_lines(data)
        for status in Status:
            if number := data["status"][status.name]:
                advice = "" if status == Status.CONVERGED else f". {status.advice}"
                lines.append(f"  {status.name}: {number} of {data['realizations']}{advice}")
        if proof := data["certificate"]:
            lines.append(
                f"  Proven optimal in the orthogonal model, to {OPTIMALITY_GAP:g}: "
                f"{proof['proven_optimal']} of {data['realizations']} ({proof['share']:.1%}); "
                f"worst gap of a feasible design {proof['worst_gap']:.2g}"
            )
        lines.append(
            f"  {data['realizations_per_second']:,.1f} realizations per second "
            f"({data['seconds']:.3g} s, {data['mean_iterations']:.1f} iterations on average)"
        )
        if data["cross_check"] is not None:
            lines.append("Cross-check against CVXPY's relaxation of the orthogonal model:")
            lines.append("  realization      objective          bound        gap   rank one")
            lines += [
                f"  {row['realization']:11}   {row['objective']:12.6g}   {row['bound']:12.6g}   "
                f"{row['gap']:8.1e}   {'yes' if row['rank_one'] else 'no'}"
                for row in data["cross_check"]
            ]
        return lines + [f"Wrote {data['out']}"] * (data["out"] is not None)

    def _mean_lines(self, data: dict[str, Any]) -> list[str]:
        figures, count = data["objective"], data["realizations"]
        rate = not self.run.problem._linear
        name, unit = ("sum rate", " bit/s/Hz") if rate else ("weighted SINR", "")
        if rate and set(getattr(self.run.problem, "weights", None) or [1]) != {1}:
            name = "weighted sum rate"
        lines = ["  No realization has a feasible design, so there is no mean."]
        if figures["count"]:
            value = f"{figures['mean']:.6g}{unit}"
            if figures["count"] > 1:
                value = f"{figures['mean']:.6g} ± {figures['half_width']:.3g}{unit} (95% interval)"
            over = f"the {figures['count']} feasible of " if figures["count"] < count else ""
            lines = [
                f"  Mean {name}: {value}, over {over}{count} realization{'s' * (count > 1)}",
                f"  Mean SINR per user: {', '.join(f'{x:.1f}' for x in data['mean_sinr_db'])} dB",
            ]
        if data["status"][Status.NO_FEASIBLE_POINT.name]:
            lines.append(
                f"  Counting the infeasible designs too, the mean {name} is "
                f"{figures['mean_with_infeasible']:.6g}{unit}"
            )
        return lines

    def _cross_check_rows(self) -> list[dict[str, Any]] | None:
        if self.cross_check is None:
            return None
        names = [field.name for field in fields(self.cross_check)]
        columns = zip(*(getattr(self.cross_check, name).tolist() for name in names), strict=True)
        rows = [dict(zip(names, row, strict=True)) for row in columns]
        indices = self.run.source.realizations
        return [row | {"realization": indices[row["realization"]]} for row in rows]


def _certificate(outcome: Outcome, feasible: np.ndarray) -> dict[str, Any] | None:
    if outcome.upper_bound is None:
        return None
    bound, reached = outcome.upper_bound[feasible], outcome.objective[feasible]
    with np.errstate(all="ignore"):
        gaps = np.where(bound == reached, 0, 1 - reached / bound)
    proven = (gaps <= OPTIMALITY_GAP).sum()
    return {
        "proven_optimal": proven,
        "share": proven / len(feasible),
        "worst_gap": gaps.max() if gaps.size else math.nan,
        "gap_threshold": OPTIMALITY_GAP,
    }


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
