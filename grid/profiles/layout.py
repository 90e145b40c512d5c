"""Where a profile's table stands in a sheet: the longest run of rows of one shape.

The table then reaches as far as rows of that shape do. Whatever lies between them is kept, so that
a slip is reported where it stands, and never cuts the table in two.
"""

import re
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from itertools import groupby, takewhile
from typing import NamedTuple

import numpy as np

from grid.errors import InputError
from grid.profiles.timestamps import time_form
from grid.sheets import numbers, totals
from grid.sheets.cells import Sheet

_TIMES = ("stamp", "date", "clock")
_AS_ZERO = str.maketrans("123456789", "0" * 9)
_EVIDENCE = 10
"""How many times more a run counts with times in it, and again with titles above it."""
_TMY2 = re.compile(r"\d{20}[A-I?]\d{5}[A-I?]\d")
_SLIP = re.compile(r"(?i)[-+]?\d\S*|#[A-Z].*|-?inf(inity)?")
_SLIP_IN_WORDS = re.compile(r"\D{1,8}\d+[.,]\d+")

Shape = tuple[int, str]
"""The column and the kind of a row's first time, or else of its first number."""


class Layout(NamedTuple):
    start: int
    stop: int
    kinds: list[str]
    """Per column: "time", "number", "text" or "empty"."""
    notes: list[str]


def find_layout(sheet: Sheet, ends_in_sum: Callable[[Sheet], bool]) -> Layout:
    if any(_TMY2.match(str(row[0])) for row in sheet.rows[:3]):
        raise InputError(
            f"{sheet.name} is a TMY2 file, whose fields have fixed widths and are not read. Take "
            "the site's TMY3 or EPW file, or give the result of pvlib.iotools.read_tmy2 as data."
        )
    rows = _Rows(sheet)
    start, stop = rows.reach(rows.run[0], -1), rows.reach(rows.run[-1], 1) + 1
    while stop > start + 1 and "number" not in rows.kinds[stop - 1] and rows.is_set_apart(stop - 1):
        stop -= 1  # a date, as that of the export
    last = sheet.rows[stop - 1]
    if last[rows.lead] == "" and ends_in_sum(sheet.part(start, stop)):
        stop -= 1
    notes = []
    if start > 0 and set(sheet.rows[start]) - {""} == {"-"}:
        notes.append(f'{sheet.place(start)}: "-" is taken as a unit, and not as a missing value.')
        start += 1
    if is_numbered := rows.holds_titles(start, stop):
        notes.append(f"{sheet.place(start)}: its whole numbers are taken as the columns' titles.")
    if alike := [k for k in range(start) if rows.is_alike(k)]:
        notes.append(f"{sheet.place(alike[-1])} and above are taken as a heading, and left out.")
    if stop < len(sheet.rows):
        notes.append(f"{sheet.place(stop)} and below are not data, and are left out.")
    start += is_numbered
    kinds = []
    for column in zip(*rows.kinds[start:stop], strict=True):
        counts = Counter("time" if kind in _TIMES else kind for kind in column if kind != "empty")
        kinds.append(max(("time", "number", "text"), key=counts.__getitem__) if counts else "empty")
    return Layout(start, stop, kinds, notes)


@lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    """It is the same whatever the digits, so they are given as zeros."""
    if numbers.is_missing(cell):
        return "empty"
    return "number" if numbers.is_number(cell) else time_form(cell) or "text"


def _shape(kinds: list[str]) -> Shape | None:
    leads = [j for j, kind in enumerate(kinds) if kind in _TIMES]
    leads = leads or [j for j, kind in enumerate(kinds) if kind == "number"]
    return (leads[0], kinds[leads[0]]) if leads else None


class _Rows:
    """A sheet's rows, each judged against its longest run."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self.kinds = [[_kind(str(c).translate(_AS_ZERO)) for c in row] for row in sheet.rows]
        self._shapes = [_shape(kinds) for kinds in self.kinds]
        groups = groupby(range(len(sheet.rows)), self._shapes.__getitem__)
        runs = [(shape, list(run)) for shape, run in groups if shape]
        if not any("number" in kinds for kinds in self.kinds):
            raise InputError(f"{sheet.name} holds no numbers. Write them without units.")
        self._shape, self.run = max(runs, key=lambda run: self._weight(*run))
        self.lead, self._is_timed = self._shape[0], self._shape[1] in _TIMES
        self._patterns = {self._numbered(k) for k in self.run}

    def _numbered(self, k: int) -> tuple[int, ...]:
        return tuple(j for j, kind in enumerate(self.kinds[k]) if kind == "number")

    def _weight(self, shape: Shape, run: list[int]) -> float:
        """Its numbers. A run's first row counts little, since any line of a preamble is a run."""
        count = sum(self.kinds[k].count("number") for k in run) * (1 - 0.9 / len(run))
        lines = self._sheet.lines  # in an excerpt, a row stands for those that are left out
        count *= (lines[run[-1]] - lines[run[0]] + 1) / len(run) if len(run) > _EVIDENCE else 1
        above = self.kinds[run[0] - 1] if run[0] else ["empty"]
        filled = [j for j, kind in enumerate(self.kinds[run[0]]) if kind != "empty"]
        is_titled = run[0] > 0 and all(above[j] == "text" for j in filled[-2:])
        is_titled |= self._sheet.is_cut(run[0]) and len(run) > _EVIDENCE  # it may be
        return (count + 0.01) * _EVIDENCE ** (is_titled + (shape[1] in _TIMES))

    def is_alike(self, k: int) -> bool:
        if self._is_timed:
            return self._shapes[k] == self._shape and "number" in self.kinds[k]
        is_total = any(map(totals.is_label, self._sheet.rows[k][: self.lead]))
        return (
            self._shapes[k] == self._shape and self._numbered(k) in self._patterns and not is_total
        )

    def reach(self, edge: int, step: int) -> int:
        """The table's last row in the direction ``step``, from one that belongs to it."""
        beyond = range(edge + step, len(self.kinds) if step > 0 else -1, step)
        own = takewhile(lambda k: not self._opens_a_table(k), beyond)
        alike = [k for k in own if self.is_alike(k)]
        while not self._is_timed and step > 0 and not self.is_alike(edge) and edge > self.run[0]:
            edge -= 1  # totals, under a label
        while alike and self._is_remark(alike[-1], alike[-2] if len(alike) > 1 else edge):
            alike.pop()
        edge = alike[-1] if alike else edge
        while 0 <= edge + step < len(self.kinds) and self._is_damaged(edge + step):
            edge += step
        return edge

    def holds_titles(self, start: int, stop: int) -> bool:
        """Whether an untitled table's first row numbers its columns, as pandas does.

        Then the corner over the row index is empty, or no other row has a whole number.
        """
        rows = self._sheet.rows
        first, *rest = ([str(cell) for cell in row] for row in rows[start:stop])
        titles = first[first[0] == "" :]
        if not rest or (start and any(rows[start - 1][1:])) or len(first) < 2:
            return False
        if not all(map(str.isdecimal, titles)) or len(set(titles)) < len(titles):
            return False
        if not first[0]:
            return all(row[0] for row in rest)
        is_text = self._sheet.delimiter is not None  # a workbook writes 1.0 as 1
        is_rising = sorted(titles, key=int) == titles
        has_whole = any(cell.lstrip("-").isdecimal() for row in rest for cell in row)
        return is_text and is_rising and len(rest) > 1 and not has_whole

    def is_set_apart(self, k: int) -> bool:
        """By an empty line above it."""
        return k > 0 and self._sheet.lines[k] > self._sheet.lines[k - 1] + 1

    def _opens_a_table(self, k: int) -> bool:
        """Titles after an empty line, with rows of other kinds above than below."""
        if self._shapes[k] or self.kinds[k].count("text") < 2 or not self.is_set_apart(k):
            return False
        above, below = (
            next((kinds for kinds in side if "number" in kinds), None)
            for side in (self.kinds[k::-1], self.kinds[k:])
        )
        return above != below

    def _is_remark(self, k: int, nearest: int) -> bool:
        """Whether a row of the table's shape is prose all the same, cut off from the nearest."""
        between = range(min(k, nearest) + 1, max(k, nearest))
        if all(self._is_damaged(row) for row in between):
            return False
        if self._is_timed:  # a lone row above the titles, which has none of its own
            titles = [self.kinds[row] for row in between if "number" not in self.kinds[row]]
            is_titled = k > 0 and any(self._sheet.rows[k - 1][self.lead :][1:])
            return k < nearest and not is_titled and any(t.count("text") > 1 for t in titles)
        run = [self._value(row) for row in self.run[:: len(self.run) // 1000 + 1]]
        return abs(self._value(k)) > _EVIDENCE * np.nanmax(np.abs(run)) or (
            abs(self._sheet.lines[k] - self._sheet.lines[nearest]) > abs(k - nearest)
            and k < self.run[0]
        )

    def _value(self, k: int) -> float:
        text = str(self._sheet.rows[k][self.lead]).replace(",", ".")
        try:
            return numbers.to_number(text, ".")
        except ValueError:
            return np.inf

    def _is_damaged(self, k: int) -> bool:
        """Whether a row next to the table is one of its own, with a slip or a value missing."""
        row, kinds = self._sheet.rows[k], self.kinds[k]
        cell, kind = str(row[self.lead]), kinds[self.lead]
        has_value = "number" in kinds[self.lead + 1 :]
        if kind in _TIMES or kind == "number" or _SLIP.fullmatch(cell):
            return self._is_timed or not any(map(totals.is_label, row[: self.lead]))
        if kind == "empty":
            is_labelled = "text" in kinds[: self.lead] or ("text" in kinds and not has_value)
            return not is_labelled and (cell != "" or has_value)
        if len(row) == 1:  # under the title, "about 0.4" is a slip and no second title
            touches = k > 0 and not self.is_set_apart(k)
            return touches and _SLIP_IN_WORDS.fullmatch(cell) is not None
        if self._is_timed:
            return has_value and cell[0].isdigit()
        # Numbers that are titles, as in "hour,1,2", have no other titles above them.
        is_under_titles = k > self.run[0] or (
            k > 0 and "empty" not in self.kinds[k - 1][self.lead :]
        )
        fits = (self.lead, *self._numbered(k)) in self._patterns
        return has_value and fits and is_under_titles and not totals.begins_like_label(cell)
