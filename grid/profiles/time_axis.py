"""Which of a profile's columns tell the time, and what time they tell."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from grid.errors import InputError
from grid.profiles.columns import Columns
from grid.profiles.timestamps import Times, find_zone, from_index, parse_stamps
from grid.sheets.cells import plain

SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_UNITS = {"ms": "ms", "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?"}
_CLOCK = "t|time|timestamp|elapsed|zeit|date|datetime|epoch|unix"
_COUNTER = re.compile("step|tick|index|row|no|unnamed_0")


def read_times(table: Columns, key: str, options: Any) -> tuple[Times | None, list[int]]:
    """The times, or None if the file has none; and the columns that are not values."""
    zone = find_zone(options.timezone, f"{key}.timezone") if options.timezone else None
    names = [plain(title) for title in table.titles]
    if options.time_column is not None:
        wanted = options.time_column
        wanted = wanted if isinstance(wanted, list) else [wanted]
        chosen = [table.find(name, f"{key}.time_column") for name in wanted]
    else:
        chosen = [j for j, kind in enumerate(table.kinds) if kind == "time"]
        if len(chosen) == 1:  # beside a time of day, a date may be a plain number
            dates = [j for j, name in enumerate(names) if name in ("date", "datum")]
            chosen += [j for j in dates if table.kinds[j] == "number"]
    counters = [j for j, name in enumerate(names) if _COUNTER.fullmatch(name)]

    if not chosen and set(_CALENDAR[:3]) <= set(names):
        chosen = [names.index(part) for part in _CALENDAR if part in names]
        frame = pd.DataFrame({names[j]: table.numbers(j) for j in chosen})
        stamps = pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce"))
        return from_index(stamps, table.place, key, zone), chosen + counters
    clock_parts = [names.index(part) for part in _CALENDAR[3:] if part in names]
    if any(table.kinds[j] != "number" for j in chosen):
        first = table.cells(chosen[0])
        dtype_kind = first.dtype.kind if isinstance(first, pd.Series) else "O"
        if dtype_kind == "m":
            return Times(first.dt.total_seconds().to_numpy()), chosen + counters
        columns = _date_and_time(table, chosen, key)
        if dtype_kind == "M" and len(columns) == 1:
            times = from_index(pd.DatetimeIndex(first), table.place, key, zone)
        else:
            texts = [" ".join(row) for row in zip(*columns, strict=True)]
            title = " ".join(table.titles[j] for j in chosen)
            times = parse_stamps(
                texts, table.place, key, title=title, date_order=options.date_order, zone=zone
            )
        if clock_parts and len(times.time_s) > 1 and times.time_s[0] == times.time_s[1]:
            times = times._replace(time_s=times.time_s + _clock_s(table, names, clock_parts))
        return times, chosen + clock_parts + counters
    if not chosen and len(clock_parts) > 1:
        return Times(_clock_s(table, names, clock_parts)), clock_parts + counters
    if not chosen and len(names) > 1:
        pattern = f"({_CLOCK})(_.*)?|{'|'.join(_UNITS.values())}"
        chosen = [j for j, name in enumerate(names) if re.fullmatch(pattern, name)][:1]
    if not chosen:
        return None, counters
    return _counted(table, chosen[0], key, options, zone), chosen + counters


def _clock_s(table: Columns, names: list[str], parts: list[int]) -> np.ndarray:
    weights = {"hour": 3600, "minute": 60, "second": 1}
    return np.sum([table.numbers(j) * weights[names[j]] for j in parts], axis=0)


def _date_and_time(table: Columns, chosen: list[int], key: str) -> list[list[str]]:
    """One column of stamps, or a column of dates and a column of times of day."""
    if len(chosen) == 1 and getattr(table.cells(chosen[0]), "dtype", np.dtype("O")).kind == "M":
        return [[]]
    columns = [[_spelt_out(str(cell)) for cell in table.cells(j)] for j in chosen]
    if len(columns) == 1:
        return columns
    columns.sort(key=lambda cells: bool(re.match(r"\d\d?:", cells[0])))
    dates = [cell.removesuffix(" 00:00:00") for cell in columns[0]]
    if len(columns) > 2 or ":" in dates[-1] or not re.match(r"\d\d?:", columns[1][0]):
        raise InputError(
            f"{table.name} has several columns of times ({', '.join(map(table.label, chosen))}). "
            f"Name one, or a date and a time as a list, in {key}.time_column."
        )
    return [dates, columns[1]]


def _spelt_out(cell: str) -> str:
    """20240621, or Excel's 45464, as 2024-06-21."""
    digits = cell.removesuffix(".0")
    if digits.isdecimal() and len(digits) == 5:
        return str(dt.date(1899, 12, 30) + dt.timedelta(int(digits)))
    return f"{digits[:4]}-{digits[4:6]}-{digits[6:]}" if re.fullmatch(r"\d{8}", digits) else cell


def _counted(table: Columns, j: int, key: str, options: Any, zone: Any) -> Times | None:
    """A column of plain numbers as times."""
    if table.kinds[j] == "text":
        raise InputError(
            f'{table.place(0)}: "{next(iter(table.cells(j)))}" is not a form of time that we read. '
            "Save the times as 2024-06-21 12:00, or as 12:00:00."
        )
    values = table.numbers(j)
    if np.isnan(values).any():
        raise InputError(f"{table.place(int(np.isnan(values).argmax()))} has no time. Add it.")
    last_word = plain(table.titles[j]).rpartition("_")[2]
    unit = options.time_unit or next(
        (unit for unit, words in _UNITS.items() if re.fullmatch(words, last_word)), None
    )
    if unit is None and options.step_s:
        return None
    if unit in (None, "s") and values.min() > 5e8 and values.max() < 5e9:
        return from_index(pd.to_datetime(values, unit="s", utc=True), table.place, key, zone)
    if unit is None:
        raise InputError(
            f"{table.name}: the times under {table.label(j)} are plain numbers. Set "
            f'{key}.time_unit = "s", "min", "h" or "d" (days, also for Excel\'s date numbers).'
        )
    if unit == "d" and values.min() > 20_000:
        stamps = pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
        return from_index(stamps, table.place, key, zone)
    return Times(values * SECONDS[unit])
