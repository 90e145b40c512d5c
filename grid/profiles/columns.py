"""A profile's source as titled columns, whichever kind of file or object it is."""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid.errors import InputError, suggestion
from grid.profiles.layout import find_layout
from grid.profiles.timestamps import looks_like_time
from grid.sheets import cells
from grid.sheets.cells import Sheet, plain
from grid.sheets.numbers import is_number
from grid.sheets.text import read_bytes


@dataclass
class Columns:
    name: str
    titles: list[str]
    """ "" for a column without one."""
    kinds: list[str]
    cells: Callable[[int], Any]
    numbers: Callable[[int], np.ndarray]
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)

    def label(self, index: int) -> str:
        return f'"{self.titles[index]}"' if self.titles[index] else f"column {index + 1}"

    def matches(self, wanted: object) -> list[int]:
        """The columns with this title: exactly, or else loosely, or else without the unit."""
        bare = [without_unit(title) for title in self.titles]
        for titles, fold in ((self.titles, str), (self.titles, plain), (bare, plain)):
            if found := [j for j, t in enumerate(titles) if t and fold(t) == fold(wanted)]:
                return found
        return []

    def find(self, wanted: str | int, key: str) -> int:
        """A column by its title, or by its number from 1."""
        if isinstance(wanted, int) and 1 <= wanted <= len(self.titles):
            return wanted - 1
        found = self.matches(wanted)
        if len(found) == 1:
            return found[0]
        if found:
            hint = f"It has {len(found)}: give the number instead, such as {found[0] + 1}."
        elif any(self.titles):
            hint = suggestion(wanted, filter(None, self.titles))
        else:
            hint = f"It has no titles: give a number from 1 to {len(self.titles)}."
        raise InputError(f'{key}: {self.name} has no single column "{wanted}". {hint}')


def without_unit(title: str) -> str:
    return re.sub(r"\s*[\[(][^\[(]*[\])]$", "", title)


def open_columns(source: Any, key: str, sheet: str | None, decimal: str | None) -> Columns:
    if not isinstance(source, str | Path):
        try:
            return _from_frame(pd.DataFrame(source), "the data", key, decimal)
        except (ValueError, TypeError) as error:
            raise InputError(f"{key}: give a Series, a DataFrame or a list ({error}).") from None
    path = Path(source)
    cells.refuse_pickle(path)
    if path.suffix.lower() in (".parquet", ".pq"):
        data = read_bytes(path)
        try:
            frame = pd.read_parquet(io.BytesIO(data))
        except Exception as error:
            raise InputError(f"{path} does not open as Parquet ({error}). Save it again.") from None
        return _from_frame(frame, path.name, key, decimal)
    if path.suffix.lower() not in cells.WORKBOOKS:
        return _from_sheet(cells.read_csv(path, key, decimal, is_table=False))
    sheets = cells.read_workbook(path, key, decimal)
    chosen = [name for name in sheets if sheet is None or plain(name) == plain(sheet)]
    if len(chosen) > 1:
        chosen = [n for n in chosen if sum(any(map(is_number, r)) for r in sheets[n].rows[:99]) > 1]
    if len(chosen) != 1:
        raise InputError(f"{path.name}: name a sheet in {key}.sheet. {suggestion(sheet, sheets)}")
    return _from_sheet(sheets[chosen[0]])


def _from_sheet(sheet: Sheet) -> Columns:
    titles, kinds, body, notes = find_layout(sheet)
    titles = titles or [""] * len(kinds)
    if not body.rows:
        raise InputError(f"{sheet.name} holds no rows of data. A profile needs at least one.")

    def numbers(j: int) -> np.ndarray:
        return body.numbers(j, titles[j] or f"column {j + 1}")

    return Columns(sheet.name, titles, kinds, body.column, numbers, body.place, notes)


def _from_frame(frame: pd.DataFrame, name: str, key: str, decimal: str | None) -> Columns:
    if frame.empty:
        raise InputError(f"{key}: {name} is empty. A profile needs at least one value.")
    index = frame.index
    if index.name is not None or not pd.api.types.is_integer_dtype(index):
        frame = frame.reset_index(names=index.name or "time", allow_duplicates=True)
    elif len(index) > 1 and (np.diff(index) > 1).all():
        frame = frame.reset_index(names="time", allow_duplicates=True)
    series = [frame.iloc[:, j] for j in range(frame.shape[1])]
    titles = [str(title) for title in frame.columns]

    def kind(column: pd.Series) -> str:
        if column.dtype.kind in "mM" or looks_like_time(column.iloc[0]):
            return "time"
        return "number" if column.dtype.kind in "iuf" else "text"

    def place(row: int) -> str:
        return f"{name}, row {row + 1}"

    def numbers(j: int) -> np.ndarray:
        if series[j].dtype.kind in "iuf":
            values = series[j].to_numpy(float, na_value=np.nan)
            if not np.isinf(values).any():
                return values
        rows = [[str(cell)] for cell in series[j]]
        lines = list(range(1, len(rows) + 1))
        return Sheet(name, rows, lines, None, decimal, key).numbers(0, titles[j])

    return Columns(name, titles, [kind(s) for s in series], series.__getitem__, numbers, place)
