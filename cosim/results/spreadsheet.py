"""CSV in which a user's text stays text."""

from pathlib import Path
from typing import Any

import pandas as pd


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    safe = frame.apply(
        lambda column: column if column.dtype.kind in "fiub" else column.map(_as_text)
    )
    safe.rename(columns=_as_text).to_csv(path, index=False, encoding="utf-8-sig")
