"""`risbc report`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from risbc_torch.cli.terminal import say
from risbc_torch.model.errors import InputError


def report(
    folder: Annotated[Path, typer.Argument(help="The folder of a study, finished or not.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="For tables and figures. Default: report/ in the study's."
        ),
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(metavar="LABEL", help="The method to take differences from.")
    ] = None,
    confidence: Annotated[float, typer.Option(help="The level of intervals and bands.")] = 0.95,
    export: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Write every realization to .csv, .nc or .mat. Repeatable."
        ),
    ] = None,
    figures: Annotated[bool, typer.Option(help="Draw curves and CDFs.")] = True,
) -> None:
    """Summarize a study as tables and figures, and export its results."""
    from risbc_torch.report import export as exports
    from risbc_torch.report import tables, text
    from risbc_torch.report.csv_file import write_csv
    from risbc_torch.studies.api import load_results

    if not 0 < confidence < 1:
        raise InputError(f"--confidence must lie between 0 and 1, such as 0.95, not {confidence}.")
    written = list(export or [])
    for path in written:
        exports.check_export(path)
    results = load_results(folder, extras=any(path.suffix.lower() != ".csv" for path in written))
    summary = tables.summary_table(results, confidence)
    paired = tables.paired_table(results, baseline, confidence)
    blocks = [
        results.attrs["description"],
        text.summary_text(results, summary, confidence),
        text.paired_text(results, paired, confidence) if len(paired) else None,
        text.missing_text(results),
        text.provenance_text(results),
    ]
    say("\n\n".join(filter(None, blocks)) + "\n")
    for path in written:
        exports.export(results, path)
    out = folder / "report" if out is None else out
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create {out}: {error.strerror}. Name another with --out."
        ) from None
    for name, table in (("summary.csv", summary), ("differences.csv", paired)):
        write_csv(out / name, table)
        written.append(out / name)
    if figures:
        from risbc_torch.report.figures import figures as draw
        from risbc_torch.report.style import save_figure

        with warnings.catch_warnings(record=True) as caught:
            for name, figure in draw(results, confidence):
                written += save_figure(figure, out / name)
        # Such as a label's character that the font lacks.
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            say(f"Warning: {message}", err=True)
    say("\n".join(f"Wrote {path}" for path in written))
