"""`run_study` and `load_results`."""

import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from risbc_torch.model.errors import InputError
from risbc_torch.studies.compute import Execution
from risbc_torch.studies.runner import prepare
from risbc_torch.studies.schema import read_tables
from risbc_torch.studies.settings import located
from risbc_torch.studies.study import OwnMethods, Study, resolve

if TYPE_CHECKING:
    import xarray as xr

StudyLike = str | os.PathLike[str] | Mapping[str, Any]


def load_study(
    study: StudyLike, realizations: int | None = None, methods: OwnMethods | None = None
) -> Study:
    """The resolved study of a file, or of a mapping with the same tables."""
    if methods is not None and not isinstance(methods, Mapping):
        raise InputError('methods must map labels to callables, as in {"mine": my_method}.')
    count = {} if realizations is None else {"realizations": realizations}
    if isinstance(study, Mapping):
        return resolve({**study, **count}, Path.cwd(), methods)
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"study must be the path of a TOML file or a dict, not {study!r}.")
    path = Path(study).expanduser()
    tables = read_tables(path)
    with located(str(path)):
        return resolve(tables | count, path.absolute().parent, methods)


def run_study(
    study: StudyLike,
    out: str | os.PathLike[str],
    *,
    methods: OwnMethods | None = None,
    realizations: int | None = None,
    device: torch.device | str | None = None,
    chunk_size: int | None = None,
    shard: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Callable[[int], object] | None = None,
) -> "xr.Dataset":
    """Compute what the folder `out` lacks of a study, and return the study's results.

    Args:
        study: the path of a study file, or a dict with the same tables.
        out: the result folder. It is created if need be, and refused if it holds another study.
        methods: your own methods by label. Each takes `(channels, problem)` and returns θ, or
            `(theta, precoders)`, which `evaluate` scores.
        realizations: overrides the study's count.
        device: where to compute. By default the CPU, but Dask workers use a GPU if they have one.
        chunk_size: realizations per stored chunk.
        shard: "i/n", to compute only the i-th of n parts of the realizations.
        workers: start a local Dask cluster of so many processes.
        scheduler: the address of a running Dask scheduler, or a Dask cluster or client.
        progress: called after each stored chunk with the number of realizations in it.

    Returns:
        A Dataset as from `load_results`, with the methods and realizations of this study.

    Raises:
        InputError: before any work, for a mistake in the study or a folder of another study.
    """
    from risbc_torch.studies.dataset import gather

    execution = Execution(
        device=device, chunk_size=chunk_size, shard=shard, workers=workers, scheduler=scheduler
    )
    resolved = load_study(study, realizations, methods)
    run = prepare(resolved, Path(out).expanduser(), execution, logging.getLogger(__name__).info)
    run.execute(progress)
    return gather(run.store, surplus=False)
