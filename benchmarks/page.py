"""Markdown tables, and their places in a page of the manual."""

import re
from collections.abc import Iterable
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def number(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def markdown(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """A Markdown table."""
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace(page: Path, name: str, text: str) -> None:
    """Put `text` between the page's marks `<!-- name -->` and `<!-- end -->`."""
    marked = f"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    new, found = re.subn(marked, lambda _: text + "\n", page.read_text(encoding="utf-8"), count=1)
    if not found:
        raise LookupError(f"{page} has no place for the table {name}.")
    page.write_text(new, encoding="utf-8")
