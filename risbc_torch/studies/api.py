"""`run_study`."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from risbc_torch.model.channels import Channels
from risbc_torch.model.errors import InputError
from risbc_torch.problems.base import Problem
from risbc_torch.scenarios.rician import Scenario
from risbc_torch.solving.progress import check_progress, reported
from risbc_torch.studies.definition.schema import read_tables
from risbc_torch.studies.definition.settings import located
from risbc_torch.studies.definition.study import LabelledMethods, Study, resolve
from risbc_torch.studies.execution.compute import WAIT_SECONDS, Execution
from risbc_torch.studies.execution.notices import Notices
from risbc_torch.studies.execution.run import prepare

if TYPE_CHECKING:
    import xarray as xr

StudyLike = str | os.PathLike[str] | Mapping[str, Any]

_LOGGER = logging.getLogger("risbc_torch")
if _LOGGER.level == logging.NOTSET:
    _LOGGER.setLevel(logging.INFO)


def load_study(
    study: StudyLike,
    realizations: int | None = None,
    methods: LabelledMethods | None = None,
    **overrides: Any,
) -> Study:
    """The resolved study of a file or a mapping. Arguments that are not None replace its keys."""
    if methods is not None and not isinstance(methods, Mapping):
        raise InputError('methods must map labels to callables, as in {"mine": my_method}.')
    overrides["realizations"] = realizations
    overrides = {key: value for key, value in overrides.items() if value is not None}
    if isinstance(study, Mapping):
        return resolve({**study, **overrides}, Path.cwd(), methods or {})
    if isinstance(study, Channels):
        raise InputError(
            "The first argument is the study, with its problem and methods. Pass the channels "
            "beside it: run_study(study, out, channels=channels)."
        )
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"study must be the path of a TOML file or a dict, not {study!r}.")
    path = Path(study).expanduser()
    tables = read_tables(path)
    with located(str(path)):
        return resolve(tables | overrides, path.absolute().parent, methods or {})


def run_study(
    study: StudyLike,
    out: str | os.PathLike[str],
    *,
    methods: LabelledMethods | None = None,
    problem: Problem | None = None,
    scenario: Scenario | None = None,
    channels: Channels | Callable[..., Channels] | None = None,
    estimates: Channels | None = None,
    realizations: int | None = None,
    redo: str | Sequence[str] | None = None,
    engine: str | None = None,
    device: torch.device | str | None = None,
    chunk_size: int | None = None,
    memory_budget: float | str | None = None,
    shard: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    wait: float = WAIT_SECONDS,
    progress: bool | Callable[[int], object] | None = None,
) -> "xr.Dataset":
    """Compute what the folder `out` lacks of a study, and return the study's results.

    A study runs every method at every point of a sweep, on the same realizations. It can be
    stopped, resumed and extended. What is reused, the problem and the sweep are told to the logger
    "risbc_torch" at the level INFO, or to standard error if logging is not set up. Likely mistakes
    are Python warnings.

    A swept key that is a keyword parameter of a channel model, of your own method or of a
    `CustomProblem`'s functions is passed to it.

    Args:
        study: the path of a study file, or a dict with the same tables. In a dict, the library's
            objects may stand for the problem, the scenario and each method.
        out: the result folder. It is created if need be, and refused if it holds another study.
        methods: further methods by label: objects such as `Joint(starts=2)`, or your own callables.
            Those take `(channels, problem)` and return θ (B, N), or a tuple, dict or object with
            `theta` and any of `precoders` (B, K, M), `iterations` (B,) and `history` (B, T).
            `evaluate` scores the design.
        problem, scenario: in place of the study's. A problem takes no defaults from the channels.
        channels: in place of a table [channels]: B realizations, or a function
            `model(rng, **settings)` that returns one. Realization i gets a NumPy generator that
            depends only on the study's seed and i.
        estimates: what the methods see of B realizations, in place of a table [estimates].
        realizations, engine: override the study's.
        redo: the labels whose results are moved to `set-aside/` in the folder, and computed anew.
        device: where to compute. By default the CPU, but Dask workers use a GPU if they have one.
        chunk_size: realizations per stored chunk, and per batch of `solve` if memory_budget allows.
        memory_budget: as in `solve`, for each worker.
        shard: "i/n", to compute only the i-th of n parts of the realizations.
        workers: start a local Dask cluster of so many processes.
        scheduler: the address of a running Dask scheduler, or a Dask cluster or client.
        wait: the seconds without any Dask worker after which the run gives up.
        progress: True for a bar, or a function that gets the size of each stored chunk.

    Returns:
        A Dataset as from `load_results`, with the methods, points and realizations of this study.

    Raises:
        InputError: before any work, for a mistake in the study or a folder of another study.

    Example:
        >>> study = {
        ...     "realizations": 4,
        ...     "scenario": rb.scenario("paper-sum-rate", elements=8),
        ...     "sweep": {"power": ["0 dBm", "10 dBm"]},
        ...     "methods": ["no-ris", rb.RandomRis(seed=1)],
        ... }
        >>> results = rb.run_study(study, "results", engine="torch")
        >>> dict(results.objective.sizes)
        {'label': 2, 'power': 2, 'realization': 4}
    """
    from risbc_torch.studies.storage.dataset import gather

    check_progress(progress)
    execution = Execution(
        device=device,
        chunk_size=chunk_size,
        memory_budget=memory_budget,
        shard=shard,
        workers=workers,
        scheduler=scheduler,
        wait=wait,
    )
    tables = {
        "problem": problem,
        "scenario": scenario,
        "channels": channels,
        "estimates": estimates,
    }
    resolved = load_study(study, realizations, methods, engine=engine, **tables)
    run = prepare(resolved, Path(out).expanduser(), execution, Notices(_say, _warn), redo)
    run.announce(str(out))
    with reported(progress, run.total, "Study", run.total - run.pending) as advance:
        run.execute(advance)
    return gather(run.store, surplus=False)


def _say(text: str) -> None:
    if _LOGGER.hasHandlers():
        _LOGGER.info("%s", text)
    elif _LOGGER.isEnabledFor(logging.INFO):
        print(text, file=sys.stderr)


def _warn(text: str) -> None:
    """Warn at the user's own call of `run_study`."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("risbc_torch."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)
