import numpy as np
import pytest
import xarray as xr

from risbc_torch.cli.main import main
from risbc_torch.model.labelled import annotated


@pytest.fixture(scope="session")
def report():
    """Run `risbc report` in this process, and return its exit code."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["report", *map(str, arguments)])
        return stop.value.code

    return run


@pytest.fixture(scope="session")
def made_up():
    """Results with chosen numbers, of shape (label, level, realization), for a user's objective."""

    def make(objective, status=0, sinr=None, labels=("mine",), **described):
        objective = np.asarray(objective, float)
        axes = ("label", "level", "realization")
        sinr = np.ones((*objective.shape, 1)) if sinr is None else np.asarray(sinr, float)
        fields = {"objective": objective, "status": status, "iterations": 1, "seconds": 0.5}
        data = {key: (axes, np.broadcast_to(v, objective.shape)) for key, v in fields.items()}
        described = {
            "problem": "custom",
            "quantity": "Margin",
            "unit": "bit/s per $",
            "lower_is_better": False,
            "settings": "{}",
        } | described
        coordinates = {k: ("label", np.broadcast_to(v, len(labels))) for k, v in described.items()}
        coordinates |= dict(
            zip(axes, [list(labels), *map(np.arange, objective.shape[1:])], strict=True)
        )
        return annotated(xr.Dataset(data | {"sinr": ((*axes, "user"), sinr)}, coordinates))

    return make
