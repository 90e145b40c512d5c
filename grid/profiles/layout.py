"""Where a profile's data stands in a sheet: under which titles, and without title or totals."""

import re
from collections import Counter
from typing import Any, NamedTuple

from grid.errors import InputError
from grid.profiles.timestamps import looks_like_time
from grid.sheets import numbers, totals
from grid.sheets.cells import UNIT, Sheet


class Layout(NamedTuple):
    titles: list[str]
    """Empty where the file has none."""
    kinds: list[str]
    """Per column: "time", "number", "text" or "empty"."""
    body: Sheet
    notes: list[str]


def _kind(cell: Any) -> str:
    if numbers.is_missing(cell):
        return "empty"
    if numbers.is_number(cell):
        return "number"
    return "time" if looks_like_time(cell) else "text"


def find_layout(sheet: Sheet) -> Layout:
    sample = [[_kind(cell) for cell in row] for row in sheet.rows[:: len(sheet.rows) // 300 + 1]]
    sample = [row for row in sample if "time" in row] or [r for r in sample if "number" in r]
    if not sample:
        raise InputError(f"{sheet.name} holds no numbers. A profile needs a column of them.")
    kinds = []
    for column in zip(*sample, strict=True):
        counts = Counter(kind for kind in column if kind != "empty")
        kinds.append(counts.most_common(1)[0][0] if counts else "empty")
    lead = kinds.index("time") if "time" in kinds else kinds.index("number")

    def is_data(k: int) -> bool:
        """A row with a slip in it is still data, so that the slip is reported."""
        row = sheet.rows[k]
        cell, has_value = row[lead], any(map(numbers.is_number, row[lead + 1 :]))
        if isinstance(row[0], str) and totals.begins_like_label(row[0]):
            return False
        if cell == "":
            return has_value and k > 0 and _kind(sheet.rows[k - 1][lead]) == kinds[lead]
        if _kind(cell) in (kinds[lead], "empty") or re.fullmatch(r"[-+]?\d\S*|#[A-Z].*", str(cell)):
            return True
        if len(row) == 1:  # under the title, "inf" or "about 0.4" is a slip and no second title
            touches = k > 0 and sheet.lines[k] == sheet.lines[k - 1] + 1
            return touches and re.fullmatch(r"(?i)-?inf.*|\D{1,8}\d+([.,]\d+)", cell) is not None
        return has_value and kinds[lead] == "time" and str(cell)[0].isdigit()

    start = next(filter(is_data, range(len(sheet.rows))), 0)
    stop = next(filter(is_data, reversed(range(len(sheet.rows)))), -1) + 1
    if (
        stop > start
        and sheet.rows[stop - 1][lead] == ""
        and (j := totals.last_number(sheet.rows[stop - 1])) is not None
        and totals.ends_in_sum(sheet.part(start, stop).numbers(j, "the last column"))
    ):
        stop -= 1
    notes = []
    if stop < len(sheet.rows):
        notes.append(f"{sheet.place(stop)} and below are not data, and are left out.")
    body, lines = sheet.part(start, stop), sheet.lines[start:stop]
    if "time" not in kinds and lines and lines[-1] - lines[0] >= len(lines):
        notes.append(f"{sheet.name}: empty rows between the values are skipped, not read as gaps.")
    titles = _titles(sheet.rows[:start], len(kinds))
    _check_width(body, titles)
    kinds = [
        next((_kind(c) for c in body.column(j) if _kind(c) != "empty"), kind)
        if kind == "empty"
        else kind
        for j, kind in enumerate(kinds)
    ]
    return Layout(titles, kinds, body, notes)


def _titles(above: list[list[Any]], width: int) -> list[str]:
    """The row over the data, joined with the one over that if it holds only units."""
    if not above:
        return []
    last = [str(cell) for cell in above[-1]]
    if len(above) > 1 and all(UNIT.fullmatch(cell) for cell in last):
        pairs = zip(above[-2], (unit.strip("[]()") for unit in last), strict=True)
        return [f"{name} [{unit}]" if unit else str(name) for name, unit in pairs]
    is_title = width > 1 and not any(last[1:]) and " " in last[0]
    return [] if is_title else last


def _check_width(body: Sheet, titles: list[str]) -> None:
    """Decimal commas in a comma-separated file spill into a column without a title."""
    if body.delimiter == "," and any(titles) and not titles[-1]:
        for k, row in enumerate(body.rows):
            if numbers.is_number(row[-1]):
                raise InputError(
                    f"{body.place(k)} has more cells than there are titles. If its numbers have "
                    "decimal commas, save the file with semicolons between the cells."
                )
