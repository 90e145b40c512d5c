"""A table whose columns are known by their titles, under a heading or above totals."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from grid.errors import InputError, listing
from grid.sheets import numbers
from grid.sheets.cells import TOTALS, UNIT, Sheet, plain

Label = int | str
"""A bus or an element as a file numbers or names it."""


class Titled:
    """``known`` are the titles that we read, ``aliases`` other spellings of them.

    A table without titles is taken in the order ``usual``, whose first column holds buses.
    """

    def __init__(
        self,
        sheet: Sheet,
        known: Collection[str],
        aliases: Mapping[str, str],
        usual: Sequence[str],
        notes: list[str],
    ) -> None:
        def read(row: list[Any]) -> list[str]:
            return [aliases.get(plain(cell), plain(cell)) for cell in row]

        top = next((k for k, row in enumerate(sheet.rows[:50]) if usual[0] in read(row)), None)
        if top is not None:
            titles, start = read(sheet.rows[top]), top + 1
            if start < len(sheet.rows) and all(UNIT.fullmatch(str(c)) for c in sheet.rows[start]):
                titles, start = _with_units(titles, sheet, start, known), start + 1
        else:
            start = next((k for k, row in enumerate(sheet.rows) if _all_numbers(row)), -1)
            above = sheet.rows[start - 1] if start > 0 else [""]
            if start < 0 or len(sheet.rows[0]) != len(usual) or any(above[1:]):
                raise InputError(
                    f"{sheet.name} has no row of titles with {usual[0]} in it. "
                    f"Put one above the data, such as {','.join(usual)}."
                )
            titles = list(usual)
            notes.append(f"{sheet.name} has no titles; its columns are read as {listing(usual)}.")
        self._index = {title: j for j, title in enumerate(titles) if title in known}
        if twice := [title for title in self._index if titles.count(title) > 1]:
            raise InputError(f"{sheet.name} has two columns for {twice[0]}. Remove one.")
        stop = len(sheet.rows)
        while stop > start and _is_footer(sheet, start, stop - 1, self._index[usual[0]]):
            stop -= 1
        if stop < len(sheet.rows):
            notes.append(f"{sheet.place(stop)} and below are not data, and are left out.")
        self.sheet = sheet.part(start, stop)
        if not self.sheet.rows:
            notes.append(f"{sheet.name} has no rows.")
        self.others = [title for title in titles if title and title not in known]
        if self.others:
            notes.append(f"{sheet.name}: the columns {listing(self.others)} are not used.")
        for k, row in enumerate(self.sheet.rows):
            if sheet.delimiter == "," and not titles[-1] and row[-1] != "":
                raise InputError(
                    f"{self.sheet.place(k)} has more cells than there are titles. If its numbers "
                    "have decimal commas, save the file with semicolons between the cells."
                )

    def __len__(self) -> int:
        return len(self.sheet.rows)

    def __contains__(self, title: str) -> bool:
        return title in self._index

    def texts(self, title: str) -> list[str]:
        if title not in self:
            return [""] * len(self)
        return [str(cell) for cell in self.sheet.column(self._index[title])]

    def buses(self, title: str) -> list[Label]:
        if title not in self:
            raise InputError(f"{self.sheet.name} has no column {title}. Add it.")
        cells = self.texts(title)
        self.require(np.array([cell != "" for cell in cells]), f"has no {title}. Fill it in")
        return [bus_label(cell) for cell in cells]

    def numbers(self, units: Mapping[str, float]) -> np.ndarray:
        """Per row, the first of these columns that is filled, times its factor; or NaN."""
        values = np.full(len(self), np.nan)
        for title, factor in units.items():
            if title in self:
                column = self.sheet.numbers(self._index[title], title) * factor
                values = np.where(np.isnan(values), column, values)
        return values

    def require(self, holds: np.ndarray, otherwise: str) -> None:
        if len(bad := np.flatnonzero(~holds.astype(bool))):
            more = f" (also {len(bad) - 1} more rows)" if len(bad) > 1 else ""
            raise InputError(f"{self.sheet.place(int(bad[0]))} {otherwise}{more}.")

    def in_service(self) -> np.ndarray:
        words = [text.lower().removesuffix(".0") for text in self.texts("in_service")]
        yes = np.isin(words, ("", "1", "true", "yes", "y", "closed", "on", "wahr"))
        no = np.isin(words, ("0", "false", "no", "n", "open", "off", "falsch"))
        self.require(yes | no, "has an in_service that is neither true nor false. Write one")
        return yes


def bus_label(cell: object) -> Label:
    """ "7", "007" and "7.0" are the bus 7; anything else is a name."""
    text = str(cell).strip()
    whole, _, zeros = text.replace(",", ".").partition(".")
    return int(whole) if whole.isdecimal() and zeros in ("", "0", "00") else text


def _with_units(titles: list[str], sheet: Sheet, row: int, known: Collection[str]) -> list[str]:
    """Join a row of units to the titles above it."""
    joined = []
    for title, unit in zip(titles, map(plain, sheet.rows[row]), strict=True):
        unit = unit.replace("ohms", "ohm")
        if title in known and unit and not title.endswith(f"_{unit}"):
            raise InputError(
                f'{sheet.place(row)}: the unit "{unit}" contradicts {title}. Mend one.'
            )
        joined.append(title if title in known or not unit else f"{title}_{unit}")
    return joined


def _all_numbers(row: list[Any]) -> bool:
    return all(numbers.is_number(cell) for cell in row)


def _is_footer(sheet: Sheet, start: int, k: int, bus_column: int) -> bool:
    """A line of prose, a row called "Total", or a row without a bus that sums its column."""
    row = sheet.rows[k]
    filled = [cell for cell in row if cell != ""]
    if TOTALS.match(str(filled[0])) or (len(filled) == 1 and not numbers.is_number(filled[0])):
        return True
    return row[bus_column] == "" and sheet.part(start, k + 1).ends_in_total()
