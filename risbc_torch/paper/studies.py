"""The studies behind `risbc reproduce`: six presets, one of them given a measured time."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from risbc_torch.model.devices import resolve_device
from risbc_torch.model.errors import require_integer
from risbc_torch.solving.diagnostics import feasible_point
from risbc_torch.studies.api import load_study
from risbc_torch.studies.definition.study import Study
from risbc_torch.studies.presets import preset_tables
from risbc_torch.studies.storage.dataset import gather
from risbc_torch.studies.storage.store import Store, manifest_of

STUDIES = "studies"
_THEOREM_CHUNK = 250

Runner = Callable[[Study, Path, str], object]


@dataclass(frozen=True, eq=False)
class PaperResults:
    """The finished studies, each as from `load_results`.

    Attributes:
        power: `paper-power`, and `paper-equal-time` under the label `fp-equal-time`.
        theorem: by scenario, the number of draws that meet the conditions of Theorem 1.
    """

    sinr: xr.Dataset
    literal: xr.Dataset
    boundary: xr.Dataset
    iterations: xr.Dataset
    power: xr.Dataset
    theorem: dict[str, int]


def run_paper(out: Path, realizations: int, device: str, run: Runner) -> PaperResults:
    """Have `run(study, folder, name)` complete each study under `out`, and gather the results."""
    require_integer("realizations", realizations)
    # A time per realization holds for one batch size and device. Runs that differ in either are
    # kept apart, or fp would be given a time that was measured under other conditions.
    root = out / STUDIES / f"{realizations}-{resolve_device(device).type}"
    studies: dict[str, Study] = {}

    def complete(name: str, tables: dict[str, Any], count: int = realizations) -> xr.Dataset:
        study = studies[name] = load_study(tables, count)
        run(study, root / name, name)
        return gather(Store(root / name, manifest_of(study)), surplus=False)

    iterations, power, sinr = (
        complete(name, preset_tables(name))
        for name in ("paper-iterations", "paper-power", "paper-sinr")
    )
    timed = complete("paper-equal-time", equal_time_tables(power))
    tables = preset_tables("paper-literal")
    literal = complete("paper-literal", tables, min(realizations, tables["realizations"]))
    boundary = complete("paper-boundary", preset_tables("paper-boundary"))
    theorem = {
        "paper-sinr": _count_theorem(studies["paper-sinr"]),
        "paper-sum-rate": _count_theorem(studies["paper-power"]),
    }
    return PaperResults(sinr, literal, boundary, iterations, _with_timed(power, timed), theorem)


def equal_time_tables(power: xr.Dataset) -> dict[str, Any]:
    """The study that gives fp, at each power, the time of admm.

    The times are those stored with admm's results, so a resumed run finds the same budgets.
    """
    tables = preset_tables("paper-equal-time")
    (pattern,) = tables["methods"]
    seconds = power["seconds"].sel(label="admm").mean("realization")
    methods = [
        pattern
        | {
            # With the budget in the label, a new measurement cannot clash with stored results.
            "label": f"fp at {watts:.4g} W in {budget:.3e} s",
            "problem": {"power": watts},
            "options": pattern["options"] | {"time_budget": float(f"{budget:.3e}")},
        }
        for watts, budget in zip(power["power"].values.tolist(), seconds.values, strict=True)
    ]
    return tables | {"methods": methods}


def _with_timed(power: xr.Dataset, timed: xr.Dataset) -> xr.Dataset:
    """`power` with one more label, from `timed` and its label per power."""
    power, timed = (results.reset_coords(drop=True) for results in (power, timed))
    timed = timed.rename(label="power").assign_coords(power=power["power"])
    return xr.concat([power, timed.expand_dims(label=["fp-equal-time"])], "label", join="exact")


def _count_theorem(study: Study) -> int:
    source, count = study.entries[0].cells[0].source, study.realizations
    return sum(
        int(feasible_point(source.read(first, min(first + _THEOREM_CHUNK, count)))[0].sum())
        for first in range(0, count, _THEOREM_CHUNK)
    )
