"""Rewrite the measured parts of the manual from the code.

python docs/refresh.py paper FOLDER    the claims of paper.md and fig5.png, by `risbc reproduce`
python docs/refresh.py tutorial        the figures and the printed output of tutorial.md
"""

import contextlib
import io
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from risbc_torch.paper.figures import power_figure

DOCS = Path(__file__).resolve().parent
CLAIMS = re.compile(r"(?<=\| Verdict \|\n\|---\|---\|---\|---\|---\|\n)(?:\|.*\n)+")
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def refresh_paper(folder: str) -> None:
    """Run or resume the reproduction in `folder`, and name each verdict that has changed."""
    subprocess.run([sys.executable, "-m", "risbc_torch", "reproduce", "--out", folder], check=True)
    page, claims = DOCS / "paper.md", pd.read_csv(Path(folder, "claims.csv"))
    text = page.read_text(encoding="utf-8")
    (old,) = CLAIMS.findall(text)
    for row in claims.itertuples():
        if not re.search(rf"\| {re.escape(row.claim)} \|.*\| {row.verdict} \|", old):
            print(f"Check the prose of paper.md. Now {row.verdict}: {row.claim}")
    rows = "".join(f"| {' | '.join(row)} |\n" for row in claims.values)
    page.write_text(text.replace(old, rows), encoding="utf-8")
    power_figure(pd.read_csv(Path(folder, "fig5.csv"))).savefig(DOCS / "fig5.png", dpi=150)


def refresh_tutorial() -> None:
    """Run the Python blocks. A text block gets what the Python block before it printed."""
    page, printed = DOCS / "tutorial.md", io.StringIO()
    namespace: dict[str, Any] = {"__name__": "example"}

    def run(block: re.Match[str]) -> str:
        nonlocal printed
        language, title, text = block.groups()
        if title:
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(printed := io.StringIO()):
                exec(text, namespace)
        return f"```text\n{printed.getvalue()}```" if language == "text" else block[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
        for figure in Path().glob("*.png"):
            shutil.copy(figure, DOCS / "figures")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["paper", folder]:
            refresh_paper(folder)
        case ["tutorial"]:
            refresh_tutorial()
        case _:
            sys.exit(__doc__)
