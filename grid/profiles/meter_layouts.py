"""Meter exports that do not have one row for each time, and are refused as such."""

import re
from collections.abc import Collection

import numpy as np

from grid.errors import InputError, listing
from grid.profiles.columns import Columns
from grid.profiles.timestamps import time_form

_FEWEST_IN_A_DAY = 23
_NUMBERED = re.compile(r"(?i)(h|he|hh|hr|hour|v|p|q|value|interval|period|kwh)?[ _]?\d+(\.0)?|")
_LABELS = re.compile(r"(?i)register|channel|meter|obis|\bid\b")
_REMEDY = "Save it with one row for each time"


def refuse_day_per_row(table: Columns, elements: Collection[str]) -> None:
    """Its rows have dates alone, and its columns times of day, numbers or no titles."""
    forms = {time_form(str(cell).removesuffix(" 00:00:00")) for c in table.sample for cell in c[:3]}
    slots = [
        title
        for title, kind in zip(table.titles, table.kinds, strict=True)
        if kind == "number" and title not in elements
    ]
    by_clock = sum(time_form(title) == "clock" for title in slots) > 2
    by_number = sum(bool(_NUMBERED.fullmatch(title)) for title in slots) >= _FEWEST_IN_A_DAY
    records = {str(cell) for cell in table.sample[0]}  # 300 opens a day, under a 200 for the meter
    has_meter = "200" in records or any(line.startswith("200,") for line in table.remarks)
    is_nem12 = "300" in records and has_meter and len(table.titles) > _FEWEST_IN_A_DAY
    is_nem12 = is_nem12 and records <= {"100", "200", "300", "400", "500", "900"}
    if is_nem12 or by_clock or (by_number and forms & {"date", "stamp", "clock"} == {"date"}):
        raise InputError(
            f"{table.name} has the layout of a day per row{' (NEM12)' * is_nem12}, with its "
            f"intervals across the columns, which is not read. {_REMEDY}."
        )


def refuse_register_per_row(table: Columns, time_s: np.ndarray, values: Collection[int]) -> None:
    """Its first time comes again, in a row that has another label."""
    again = np.flatnonzero(time_s == time_s[0])[:9].tolist()
    for j in range(len(table.titles)) if len(again) > 1 else ():
        labels = [] if j in values else list(dict.fromkeys(table.cells(j, again)))
        is_label = table.kinds[j] != "number" or re.search(_LABELS, table.titles[j])
        if is_label and len(labels) > 1:
            raise InputError(
                f"{table.place(again[1])} repeats the first time: the file has the layout of a "
                f"register per row ({listing(labels)} under {table.label(j)}), which is not read. "
                f"{_REMEDY}, keeping one register or giving each a column."
            )
