"""Write every figure with its tables, the claims, and one page that shows them all."""

import base64
from collections.abc import Callable
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from risbc_torch.files.atomic import atomic_write, check_writable
from risbc_torch.model.errors import InputError
from risbc_torch.paper import figures, tables
from risbc_torch.paper.claims import claims_table
from risbc_torch.paper.studies import STUDIES, PaperResults
from risbc_torch.report.csv_file import write_csv
from risbc_torch.report.figure_table import save_table
from risbc_torch.report.style import save_figure

PAGE = "index.html"
CLAIMS = "claims.csv"
# The endings of the tables with a column for each curve.
_CURVES = ("-curves.csv", "-curves.tex")


class _Output(NamedTuple):
    tabulate: Callable[[PaperResults], pd.DataFrame]
    draw: Callable[[pd.DataFrame], Figure]
    title: str
    caption: str


OUTPUTS = {
    "fig2": _Output(
        tables.relaxation_table,
        figures.relaxation_figure,
        "Fig. 2: Algorithm 1 against the relaxation",
        "M = 40, N = 80, 2 W, noise −80 dBm. SDR's mean is over the draws that it solves. The "
        "literal schedule is slow, and runs only at λ = 0.4 on the first draws.",
    ),
    "table1": _Output(
        tables.solved_table,
        figures.solved_figure,
        "Table 1: solved realizations",
        "A draw is solved if the returned channels are orthogonal. SDR gets there only if one of "
        "its recovered candidates is nearly orthogonal already.",
    ),
    "fig3": _Output(
        tables.region_table,
        figures.region_figure,
        "Fig. 3: SINR regions",
        "Mean SINRs for each weight λ. FP and joint put the weights on the rates and split the "
        "power freely; the others give each user at most half. Where draws favour different "
        "users, their mean is a pair that no single draw has. Zero forcing with no RIS is the same "
        "point for every weight. The max-min boundary is ours: with one total budget of 2 W, it "
        "holds the SINRs of every draw in the ratio λ : 1 − λ, and so shows the part of the region "
        "that a weighted sum jumps across. FP as published stays at its random start at this SNR.",
    ),
    "fig4": _Output(
        tables.iteration_table,
        figures.iteration_figure,
        "Fig. 4: sum rate over the iterations",
        "M = 4, N = 10, 0 dBm, noise −117 dBm. The mean sum rate of each draw's winning start; a "
        "draw that has stopped keeps its last value. Iterations of different methods differ in "
        "cost. The curve of orthogonal leaves out the interference that its early iterates have.",
    ),
    "fig5": _Output(
        tables.power_table,
        figures.power_figure,
        "Fig. 5: sum rate over the transmit power",
        "The dashed FP curve has, at each power, the time that ADMM took in this run.",
    ),
    "time": _Output(
        tables.time_table,
        figures.time_figure,
        "Quality against time",
        "Wall-clock time of the whole batch over its size, so it depends on the machine, its load "
        "and the number of realizations. Up and left is better. On the left, FP and joint maximize "
        "the weighted rate with a free power split, and are scored on the weighted SINR. On a "
        "CPU, orthogonal and joint run as compiled kernels, and the other methods in torch.",
    ),
}


def check_outputs(out: Path) -> None:
    """Refuse, before any work, a folder in which the outputs could not be written."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Name a folder for the results.")
    if not out.exists():
        return
    used_before = any((out / STUDIES).glob("*/paper-*"))
    names = [stem + ending for stem in OUTPUTS for ending in (".png", ".pdf", ".csv", *_CURVES)]
    for path in (out / name for name in (PAGE, CLAIMS, *names)):
        check_writable(path)
        if path.exists() and not used_before:
            raise InputError(
                f"{path} would be overwritten, and {out} holds no earlier run of this command. "
                "Name another folder, or move the file away."
            )


def write_outputs(results: PaperResults, out: Path) -> Path:
    """Write all outputs into the folder `out`, and return the path of the page."""
    sections = []
    for stem, output in OUTPUTS.items():
        table = output.tabulate(results)
        write_csv(out / f"{stem}.csv", table)
        figure = output.draw(table)
        for kind in ("png", "pdf"):
            save_figure(figure, out / f"{stem}.{kind}")
        for ending in _CURVES:
            save_table(figure, out / f"{stem}{ending}")
        image = base64.b64encode((out / f"{stem}.png").read_bytes()).decode("ascii")
        title = escape(output.title)
        sections.append(
            f'<h2>{title}</h2>\n<img alt="{title}" src="data:image/png;base64,{image}">\n'
            f"<p>{escape(output.caption)}</p>\n<details{' open' * (stem == 'table1')}>"
            f"<summary>{stem}.csv</summary>\n{_html(table)}</details>"
        )
    claims = claims_table(results)
    write_csv(out / CLAIMS, claims)
    template = Template((files(__package__) / "page.html").read_text(encoding="utf-8"))
    page = template.substitute(
        {key: escape(results.sinr.attrs[key]) for key in ("risbc_torch", "torch", "device")},
        realizations=results.sinr.sizes["realization"],
        claims=_html(claims),
        sections="\n".join(sections),
    )
    with atomic_write(out / PAGE) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return out / PAGE


def _html(table: pd.DataFrame) -> str:
    return table.to_html(index=False, border=0, na_rep="", float_format="{:.4g}".format)
