"""CSV files in which text stays text when a spreadsheet opens them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from risbc_torch.files.atomic import atomic_write

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path, table: pd.DataFrame | Iterable[pd.DataFrame], nan: str = "") -> None:
    """Write a table, or its consecutive parts, as UTF-8 with every digit and without the index."""
    parts = [table] if isinstance(table, pd.DataFrame) else table
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for number, part in enumerate(parts):
            safe = part.rename(columns=_as_text)
            for name in safe.select_dtypes(exclude=["number", "bool"]):
                safe[name] = safe[name].map(_as_text)
            safe.to_csv(file, index=False, header=number == 0, na_rep=nan, lineterminator="\n")


def _as_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if formula else value
