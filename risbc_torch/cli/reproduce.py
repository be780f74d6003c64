"""`risbc reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from risbc_torch.cli.run import run_with_progress, stopping_politely
from risbc_torch.cli.terminal import say


def reproduce(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the results are written.")],
    realizations: Annotated[
        int, typer.Option(metavar="B", help="Channel draws per point; the paper has 1000.")
    ] = 1000,
    device: Annotated[str, typer.Option(help="cpu, cuda or cuda:N.")] = "cpu",
) -> None:
    """Reproduce the paper's figures and table, or resume doing so."""
    with stopping_politely():
        from risbc_torch.paper.output import check_outputs, write_outputs
        from risbc_torch.paper.studies import run_paper
        from risbc_torch.studies.execution.compute import Execution

        execution, out = Execution(device=device), out.expanduser()
        check_outputs(out)
        results = run_paper(
            out,
            realizations,
            device,
            lambda study, folder, name: run_with_progress(study, folder, execution, name),
        )
        say("Drawing the figures.", err=True)
        say(f"Figures, tables and claims: {write_outputs(results, out)}")
