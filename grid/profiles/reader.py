"""From a file or a pandas object to a `Profile`, or to a message that says what is unclear."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from grid.errors import InputError, listing, suggestion
from grid.profiles.columns import Columns, open_columns, without_unit
from grid.profiles.series import Profile
from grid.profiles.time_axis import read_times
from grid.profiles.timestamps import Times
from grid.sheets.cells import plain

ALL = "*"
"""The name of a profile's only column when every element follows it."""

MEGAWATTS = {"mw": 1.0, "kw": 1e-3, "w": 1e-6}
_LARGEST_FACTOR = {"pv": 2.0, "load": 10.0}
_NIGHT_OFFSET = 0.05


def read_profile(options: Any, kind: str, elements: Sequence[str]) -> Profile:
    """The "pv" or "load" profile that a scenario's ``options`` describe.

    Its columns are named after ``elements``, or `ALL`. They hold factors, or else MW if
    ``options.unit`` is a power.
    """
    key = f"profiles.{kind}"
    source = options.file if options.data is None else options.data
    table = open_columns(source, key, options.sheet, options.decimal)
    times, not_values = read_times(table, key, options)
    chosen = _choose(table, not_values, key, options, elements)
    if timing := [j for j in chosen.values() if j in not_values]:
        raise InputError(
            f"{table.name}: {table.label(timing[0])} tells the time. In {key}.column, name a "
            "column of values; a number counts all columns, from 1."
        )
    values = np.column_stack([table.numbers(j) for j in chosen.values()])
    for extra in options.column[1:] if isinstance(options.column, list) else ():
        values[:, 0] += table.numbers(table.find(extra, f"{key}.column"))
    for j, column in zip(chosen.values(), values.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"{table.name}: {table.label(j)} is empty. Choose another column.")
    if times is None:
        if options.step_s is None:
            raise InputError(
                f"{table.name} has no times. Set {key}.step_s to the seconds between its rows, "
                f"or name the column of times in {key}.time_column."
            )
        times = Times(np.arange(len(values)) * options.step_s)
    elif options.step_s is not None:
        raise InputError(
            f"{table.name} has times of its own. Remove {key}.step_s, which is for files without."
        )
    values = _in_units(values, table, list(chosen.values()), kind, options)
    rows = _rising(times, table, key)
    time_s, values = times.time_s[rows], values[rows]
    steps = np.sort(np.diff(time_s))
    interval_s = float(steps[(len(steps) - 1) // 2]) if len(steps) else options.step_s or np.inf
    profile = Profile(
        table.name,
        time_s,
        values,
        list(chosen),
        interval_s,
        times.origin,
        times.zone,
        interpolate=options.interpolation == "linear",
        notes=table.notes,
    )
    _fill_gaps(profile, options.gaps, lambda k: table.place(int(rows[k])))
    return profile


def _choose(
    table: Columns, not_values: list[int], key: str, options: Any, elements: Sequence[str]
) -> dict[str, int]:
    """The column that each element follows."""
    if options.column is not None:
        first = options.column[0] if isinstance(options.column, list) else options.column
        return {ALL: table.find(first, f"{key}.column")}
    if options.columns is not None:
        if unknown := [name for name in options.columns if name not in elements]:
            raise InputError(
                *(
                    f'{key}.columns: nothing is named "{n}". {suggestion(n, elements)}'
                    for n in unknown
                )
            )
        return {name: table.find(c, f"{key}.columns") for name, c in options.columns.items()}
    free = [j for j, kind in enumerate(table.kinds) if kind == "number" and j not in not_values]
    by_name = {plain(name): name for name in elements}
    named = {}
    for j in free:
        bare = without_unit(table.titles[j])
        name = table.titles[j] if table.titles[j] in elements else by_name.get(plain(bare))
        if name is not None:
            named[name] = j
    if free and len(named) == len(free):
        return named
    if len(free) == 1:
        return {ALL: free[0]}
    if not free:
        raise InputError(f"{table.name} has no column of values. Name one in {key}.column.")
    if named:
        strays = listing(table.label(j) for j in free if j not in named.values())
        raise InputError(
            f"{table.name}: some columns are named after elements, but not {strays}. "
            f"Rename those, or pair elements and columns in {key}.columns."
        )
    raise InputError(
        f"{table.name} has several columns of numbers: {listing(map(table.label, free), 12)}. "
        f"Choose one in {key}.column (and any column of times in {key}.time_column), "
        f"or one per element in {key}.columns."
    )


def _in_units(
    raw: np.ndarray, table: Columns, columns: list[int], kind: str, options: Any
) -> np.ndarray:
    key = f"profiles.{kind}"
    peak = np.nanmax(np.abs(raw), axis=0)
    scale = 1 / np.where(peak > 0, peak, 1) if options.scale == "peak" else options.scale or 1.0
    values = raw * scale * MEGAWATTS.get(options.unit, 1.0)

    def cell(mask: np.ndarray) -> str:
        row, column = np.argwhere(mask)[0]
        return f"{table.place(int(row))}: {raw[row, column]:g} under {table.label(columns[column])}"

    if (marker := np.isin(raw, (-999, -9999, -99999, -7999, -999.9, -9999.9))).any():
        raise InputError(
            f"{cell(marker)} looks like a mark for a missing value. "
            f"Empty such cells, and set {key}.gaps to fill them."
        )
    for j in columns if options.unit in MEGAWATTS and options.scale is None else ():
        if (titled := plain(table.titles[j]).rpartition("_")[2]) in set(MEGAWATTS) - {options.unit}:
            raise InputError(
                f'{table.name}: {table.label(j)} says otherwise. Set {key}.unit = "{titled}".'
            )
    if options.unit not in MEGAWATTS:
        remedy = (
            f'Set {key}.scale (0.001 for W/m², 0.01 for per cent, "peak" to divide by the largest '
            f'value), or {key}.unit = "w", "kw" or "mw" if they are each element\'s power.'
        )
        if np.nanmax(values) > _LARGEST_FACTOR[kind] and (kind == "pv" or options.scale is None):
            top = values == np.nanmax(values)
            raise InputError(
                f"{cell(top)} gives a factor of {np.nanmax(values):g}. A profile holds factors "
                f"near 0 to 1, and these look like watts or per cent. {remedy}"
            )
        in_watts = [j for j in columns if re.search(r"(^|_)[km]?w(_|$)", plain(table.titles[j]))]
        if in_watts and options.scale is None and options.unit is None:
            raise InputError(
                f"{table.name}: {table.label(in_watts[0])} is titled as a power, where a factor "
                f"is wanted. {remedy}"
            )
    if kind == "pv":
        floor = -_NIGHT_OFFSET * (np.nanmax(np.abs(values)) if options.unit in MEGAWATTS else 1)
        if (values < floor).any():
            raise InputError(
                f"{cell(values < floor)} is too far below zero for a sensor's offset at night. "
                f"Correct it; if generation is negative throughout, make {key}.scale negative."
            )
        values = np.maximum(values, 0.0)
    return values


def _rising(times: Times, table: Columns, key: str) -> np.ndarray:
    """The rows in order of time. A file may run backwards, but not back and forth."""
    rows = np.arange(len(times.time_s))
    if (np.diff(times.time_s) < 0).all():
        return rows[::-1]
    if len(back := np.flatnonzero(~(np.diff(times.time_s) > 0))):
        raise InputError(
            f"{table.place(int(back[0]) + 1)} is not later than the row before. Sort the rows and "
            f"remove repeats; if the clocks went back here, set {key}.timezone, "
            'such as "Europe/Berlin".'
        )
    return rows


def _fill_gaps(profile: Profile, method: str | None, place: Any) -> None:
    """Fill missing values and missing rows. Without a method, also list them as gaps."""
    time_s, values, interval_s = profile.time_s, profile.values, profile.interval_s
    skipped = np.flatnonzero(np.diff(time_s) > 1.5 * interval_s)
    empty = np.flatnonzero(np.isnan(values).any(axis=1))
    if method is None:
        lead = interval_s if profile.interpolate else 0.0
        profile.gaps = sorted(
            [(time_s[k] + interval_s - lead, time_s[k + 1], place(k + 1)) for k in skipped]
            + [(time_s[k] - lead, time_s[k] + interval_s, place(k)) for k in empty]
        )
    elif len(skipped):
        added = [
            np.arange(time_s[k] + interval_s, time_s[k + 1] - interval_s / 2, interval_s)
            if method == "interpolate" and time_s[k + 1] - time_s[k] < 1e5 * interval_s
            else np.unique([time_s[k] + interval_s, time_s[k + 1] - interval_s])
            for k in skipped
        ]
        before = np.repeat(skipped + 1, [len(times) for times in added])
        time_s = np.insert(time_s, before, np.concatenate(added))
        values = np.insert(values, before, np.nan, axis=0)
    for column in values.T:
        known = np.flatnonzero(~np.isnan(column))
        if len(known) == len(column):
            continue
        if method == "zero":
            column[np.isnan(column)] = 0.0
        elif method == "interpolate":
            column[:] = np.interp(time_s, time_s[known], column[known])
        else:
            last = np.searchsorted(known, np.arange(len(column)), "right") - 1
            column[:] = column[known[np.maximum(last, 0)]]
    profile.time_s, profile.values = time_s, values
