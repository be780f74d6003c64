"""Batched precoder and RIS design for the multi-user downlink.

The names in `__all__` are the public interface; every submodule is private. They are imported on
first use, so that `risbc --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from risbc_torch.files.reading import load_channels as load_channels
    from risbc_torch.files.writing import save_channels as save_channels
    from risbc_torch.methods.admm.method import Admm as Admm
    from risbc_torch.methods.dft_ris import DftRis as DftRis
    from risbc_torch.methods.fp.method import Fp as Fp
    from risbc_torch.methods.joint.method import Joint as Joint
    from risbc_torch.methods.no_ris import NoRis as NoRis
    from risbc_torch.methods.orthogonal.method import Orthogonal as Orthogonal
    from risbc_torch.methods.random_ris import RandomRis as RandomRis
    from risbc_torch.methods.sdr import Sdr as Sdr
    from risbc_torch.model.channels import Channels as Channels
    from risbc_torch.model.errors import InputError as InputError
    from risbc_torch.model.solution import Solution as Solution
    from risbc_torch.model.status import Status as Status
    from risbc_torch.problems.capacity import Capacity as Capacity
    from risbc_torch.problems.custom import CustomProblem as CustomProblem
    from risbc_torch.problems.energy_efficiency import EnergyEfficiency as EnergyEfficiency
    from risbc_torch.problems.max_min_sinr import MaxMinSinr as MaxMinSinr
    from risbc_torch.problems.min_power import MinPower as MinPower
    from risbc_torch.problems.sum_rate import SumRate as SumRate
    from risbc_torch.problems.weighted_sinr import WeightedSinr as WeightedSinr
    from risbc_torch.reference.cross_check import cross_check as cross_check
    from risbc_torch.report.convergence import plot_convergence as plot_convergence
    from risbc_torch.report.design import plot_design as plot_design
    from risbc_torch.report.figure_table import figure_table as figure_table
    from risbc_torch.report.figure_table import save_table as save_table
    from risbc_torch.report.figures import plot_cdf as plot_cdf
    from risbc_torch.report.figures import plot_sweep as plot_sweep
    from risbc_torch.report.outage import plot_outage as plot_outage
    from risbc_torch.report.tables import summarize as summarize
    from risbc_torch.scenarios.named import scenario as scenario
    from risbc_torch.solving.diagnostics import feasible_point as feasible_point
    from risbc_torch.solving.diagnostics import kkt_residual as kkt_residual
    from risbc_torch.solving.evaluate import Evaluation as Evaluation
    from risbc_torch.solving.evaluate import evaluate as evaluate
    from risbc_torch.solving.solve import solve as solve
    from risbc_torch.studies.api import run_study as run_study
    from risbc_torch.studies.storage.dataset import load_results as load_results
    from risbc_torch.surfaces.practical import PracticalAmplitude as PracticalAmplitude

_HOMES = {
    "plot_sweep": "report.figures",
    "plot_cdf": "report.figures",
    "plot_convergence": "report.convergence",
    "plot_design": "report.design",
    "plot_outage": "report.outage",
    "summarize": "report.tables",
    "figure_table": "report.figure_table",
    "save_table": "report.figure_table",
    "load_results": "studies.storage.dataset",
    "run_study": "studies.api",
    "load_channels": "files.reading",
    "save_channels": "files.writing",
    "Admm": "methods.admm.method",
    "feasible_point": "solving.diagnostics",
    "kkt_residual": "solving.diagnostics",
    "Evaluation": "solving.evaluate",
    "evaluate": "solving.evaluate",
    "DftRis": "methods.dft_ris",
    "NoRis": "methods.no_ris",
    "RandomRis": "methods.random_ris",
    "Fp": "methods.fp.method",
    "Joint": "methods.joint.method",
    "Orthogonal": "methods.orthogonal.method",
    "Sdr": "methods.sdr",
    "solve": "solving.solve",
    "Channels": "model.channels",
    "InputError": "model.errors",
    "SumRate": "problems.sum_rate",
    "WeightedSinr": "problems.weighted_sinr",
    "MinPower": "problems.min_power",
    "MaxMinSinr": "problems.max_min_sinr",
    "EnergyEfficiency": "problems.energy_efficiency",
    "Capacity": "problems.capacity",
    "CustomProblem": "problems.custom",
    "PracticalAmplitude": "surfaces.practical",
    "Solution": "model.solution",
    "Status": "model.status",
    "cross_check": "reference.cross_check",
    "scenario": "scenarios.named",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
