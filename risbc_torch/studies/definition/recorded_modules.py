"""The modules by which fingerprints know this package's functions, wherever those are today."""

# Release 0.2.0 had its public functions and methods here, and stored fingerprints depend on it.
_MODULES_OF_0_2_0 = {
    "Channels": "model.channels",
    "Designs": "model.solution",
    "Scenario": "scenarios.rician",
    "cross_check": "reference.cross_check",
    "evaluate": "solving.evaluate",
    "feasible_point": "solving.diagnostics",
    "kkt_residual": "solving.diagnostics",
    "load_channels": "files.channels",
    "load_results": "studies.dataset",
    "plot_cdf": "report.figures",
    "plot_convergence": "report.convergence",
    "plot_design": "report.design",
    "plot_sweep": "report.figures",
    "run_study": "studies.api",
    "save_channels": "files.writing",
    "scenario": "scenarios.named",
    "solve": "solving.solve",
}


def recorded_module(qualified_name: str) -> str:
    """That of a function or a method. All that are newer than release 0.2.0 have the same."""
    return f"risbc_torch.{_MODULES_OF_0_2_0.get(qualified_name.partition('.')[0], '')}"
