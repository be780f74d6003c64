"""`risbc run` and `risbc preset`."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from risbc_torch.cli.options import flag
from risbc_torch.cli.progress import progress
from risbc_torch.cli.terminal import say

if TYPE_CHECKING:
    from risbc_torch.studies.definition.study import Study
    from risbc_torch.studies.execution.compute import Execution


def run(
    study: Annotated[Path, typer.Argument(help="The study file; see `risbc preset`.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the results are kept.")],
    realizations: Annotated[
        int | None, typer.Option(metavar="B", help="Override the study's count.")
    ] = None,
    redo: Annotated[
        list[str] | None,
        flag("LABEL", "Set this method's results aside, and compute them anew. Repeatable."),
    ] = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Compute only part I of N, as in a job array.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Start a local Dask cluster, one per GPU.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask scheduler.")
    ] = None,
    device: Annotated[
        str | None,
        typer.Option(help="cpu, cuda or cuda:N. Default: cpu, but Dask workers take a GPU."),
    ] = None,
    chunk_size: Annotated[
        int | None, typer.Option(metavar="B", help="Realizations per stored chunk, and per batch.")
    ] = None,
    memory: Annotated[
        str | None,
        flag(
            "SIZE", "Working memory per worker. Default: 1GiB, or a share of a GPU's free memory."
        ),
    ] = None,
    engine: Annotated[
        str | None, flag("NAME", "auto, torch or compiled. Overrides the study's.")
    ] = None,
    wait: Annotated[
        float | None, flag("SECONDS", "Give up after so long without a Dask worker. Default: 3600.")
    ] = None,
) -> None:
    """Run a study, or resume it: only what the folder lacks is computed.

    \b
    Examples:
      risbc preset power-sweep > study.toml
      risbc run study.toml --out results
      risbc run study.toml --out results --realizations 1e4 --workers 4
      risbc run study.toml --out results --shard 3/16 --device cuda --memory 30GiB
    """
    with stopping_politely(" without --redo" if redo else ""):
        from risbc_torch.studies.api import load_study
        from risbc_torch.studies.execution.compute import WAIT_SECONDS, Execution

        execution = Execution(
            device=device,
            chunk_size=chunk_size,
            memory_budget=memory,
            shard=shard,
            workers=workers,
            scheduler=scheduler,
            wait=WAIT_SECONDS if wait is None else wait,
        )
        run_with_progress(
            load_study(study, realizations, engine=engine), out, execution, study.name, redo
        )


def run_with_progress(
    study: "Study", out: Path, execution: "Execution", label: str, redo: list[str] | None = None
) -> None:
    """Compute what `out` lacks, with remarks and progress on standard error."""
    from risbc_torch.studies.execution.cpus import limit_threads
    from risbc_torch.studies.execution.notices import Notices
    from risbc_torch.studies.execution.run import prepare

    threads, started = limit_threads(), time.perf_counter()
    notices = Notices(_remark, lambda text: _remark(f"Warning: {text}"))
    job = prepare(study, out, execution, notices, redo)
    where = "" if execution.uses_dask else f"; {execution.device or 'cpu'}, threads: {threads}"
    job.announce(label, where)
    with progress(job.total, label, done=job.total - job.pending) as advance:
        solving = job.execute(advance)
    elapsed = time.perf_counter() - started
    copied = f" and copied {job.plan.copied}" if job.plan.copied else ""
    times = f"{elapsed:.2f} s ({solving:.2f} s in solvers)"
    say(f"Computed {job.plan.computed} designs{copied} in {times}: {out}")


def _remark(text: str) -> None:
    say(text, err=True)


class _Terminated(KeyboardInterrupt):
    """SIGTERM. Like Ctrl-C, it passes every `except Exception` and runs every cleanup."""


@contextmanager
def stopping_politely(change: str = "") -> Iterator[None]:
    """End on SIGTERM or Ctrl-C with the shell's code for that signal, and say how to go on."""

    def terminate(number: int, frame: Any) -> None:
        raise _Terminated

    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except KeyboardInterrupt as stop:
        _remark(f"Stopped. Finished chunks are kept: run the same command again{change} to resume.")
        number = signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
        raise typer.Exit(128 + number) from None
    finally:
        signal.signal(signal.SIGTERM, previous)


def preset(
    name: Annotated[str | None, typer.Argument(help="Leave out to list the presets.")] = None,
) -> None:
    """Print a study file to start from, or list the presets."""
    from risbc_torch.studies.presets import preset_names, preset_tables, preset_text

    if name is not None:
        typer.echo(preset_text(name), nl=False)
        return
    width = max(map(len, preset_names()))
    for known in preset_names():
        say(f"{known:<{width}}  {preset_tables(known).get('description', '')}")
