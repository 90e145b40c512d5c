"""From a file or a pandas object to a `Profile`, or to a message that says what is unclear."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grid import limits
from grid.errors import InputError, listing, suggestion
from grid.profiles import intervals, meter_layouts, registers, units
from grid.profiles.amounts import Measure, peak_and_energy
from grid.profiles.clock import Clock, Times
from grid.profiles.columns import Columns, open_columns, without_unit
from grid.profiles.gaps import Gaps
from grid.profiles.series import Profile
from grid.profiles.time_axis import read_clock
from grid.profiles.timestamps import find_zone
from grid.profiles.values import Values
from grid.sheets.cells import plain

ALL = "*"
"""The name of a profile's only column when every element follows it."""


class Reading(NamedTuple):
    profile: Profile
    in_mw: bool
    """Whether it holds each element's power, and not factors."""
    measure: Measure
    counted: np.ndarray | None
    """The energy that the file counts in each column, as the profile's values times seconds."""


def read_profile(options: Any, kind: str, elements: Sequence[str]) -> Reading:
    """The "pv" or "load" profile that a scenario's ``options`` describe.

    Its columns are named after ``elements``, or `ALL`.
    """
    key = f"profiles.{kind}"
    source = options.file if options.data is None else options.data
    table = open_columns(source, key, options.sheet, options.decimal)
    meter_layouts.refuse_day_per_row(table, elements)
    clock, not_values = read_clock(table, key, options)
    chosen = _choose(table, not_values, key, options, elements)
    added = options.column[1:] if isinstance(options.column, list) else []
    columns = [*chosen.values(), *(table.find(extra, f"{key}.column") for extra in added)]
    if timing := [j for j in columns if j in not_values]:
        raise InputError(
            f"{table.name}: {table.label(timing[0])} tells the time. In {key}.column, name a "
            "column of values; a number counts all columns, from 1."
        )
    limits.check_profile(table.name, table.most_rows, len(columns))
    values = Values(table, columns, key)
    titled = units.titled_unit(table, columns, elements, key, options.unit not in (None, "factor"))
    values.refuse_marks_for_missing(bool(titled and titled.per_area))

    times, marks, evidence = _times(clock, table, len(values.numbers), key, options)
    time_s = _in_order(times.time_s, values)
    stated_s = None if clock is None or clock.lengths_s is None else values.of_rows(clock.lengths_s)
    interval_s = intervals.usual_step_s(time_s) if len(time_s) > 1 else options.step_s or np.inf
    is_register = registers.is_register(values, time_s, titled, options)
    if is_register:
        marks, evidence = "end", "a register shows what has been counted by then"
    if options.stamps:
        marks, evidence = options.stamps, ""
    if clock:
        since = f", since {evidence}" if evidence else ""
        table.notes.append(
            f"{table.name}: each stamp is taken as the {marks} of its interval{since} "
            f"({key}.stamps)."
        )
    is_energy = is_register or units.counts_energy(titled, options)
    keeps_total = is_energy and options.keep_total
    if is_register:
        registers.take_differences(values, time_s, keeps_total and options.gaps is not None)
        spans = intervals.between_readings(time_s, interval_s, marks)
    else:
        spans_gaps = keeps_total and options.gaps in ("hold", "interpolate")
        times = times._replace(time_s=time_s)
        spans = intervals.at_stamps(times, interval_s, marks, stated_s, is_energy, spans_gaps)
    last_s = float(spans.lengths_s[-1])
    interval_s = last_s if np.isinf(interval_s) else interval_s
    if added:
        values.add_up(empty_is_zero=keeps_total and options.gaps is not None)
    in_mw, meaning, counted = units.convert(
        values, spans.lengths_s, interval_s, titled, kind, options, is_energy
    )
    time_s, origin = spans.starts_s, times.origin
    if origin is not None and time_s[0]:
        origin += pd.Timedelta(seconds=time_s[0])
        time_s -= time_s[0]
    gaps = Gaps(spans, values.numbers)
    del spans
    profile = Profile(table.name, time_s, values.numbers, list(chosen), last_s, origin, times.zone)
    profile.interpolate, profile.notes = options.interpolation == "linear", table.notes
    if options.gaps is None:
        lead_s = interval_s if profile.interpolate and not keeps_total else 0.0
        profile.gaps = gaps.listed(lead_s, values.place)
    gaps.fill(profile, "zero" if keeps_total else options.gaps)
    measure = Measure("W", in_mw)
    table.notes.append(
        f"{values.titles(bool(added))}{meaning}: {peak_and_energy(profile, measure)} ({key}.unit)."
    )
    if keeps_total and options.gaps in ("hold", "interpolate") and len(gaps.rows):
        table.notes.append(
            f"{table.name} counts no energy in its gaps ({len(gaps.rows):,}, as at "
            f"{values.place(int(gaps.rows.min()))}), so they are zero. For estimates that add to "
            f"its total, set {key}.keep_total = false."
        )
    return Reading(profile, in_mw, measure, counted if keeps_total else None)


def _times(
    clock: Clock | None, table: Columns, rows: int, key: str, options: Any
) -> tuple[Times, str, str]:
    """The times of the rows, which end of an interval they mark, and what shows that."""
    zone = find_zone(options.timezone, f"{key}.timezone") if options.timezone else None
    if clock is None:
        if options.step_s is None:
            raise InputError(
                f"{table.name} has no times. Set {key}.step_s to the seconds between its rows, "
                f"or name the column of times in {key}.time_column."
            )
        if options.stamps or options.year:
            raise InputError(f"{table.name} has no times. Remove {key}.stamps and {key}.year.")
        return Times(np.arange(rows) * float(options.step_s)), "start", ""
    clock.lay_in_one_year(options.year, table.name, key)
    marks, evidence = intervals.what_stamps_mark(clock, table.remarks)
    table.notes += clock.notes
    times = clock.times(table.place, key, zone)
    if options.step_s is not None:
        step_s = abs(intervals.usual_step_s(times.time_s))
        if rows > 1 and not np.isclose(step_s, options.step_s):
            raise InputError(
                f"{table.name} has times of its own, {step_s:g} s apart. Remove {key}.step_s, "
                "which is for files without."
            )
    return times, marks, evidence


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


def _in_order(time_s: np.ndarray, values: Values) -> np.ndarray:
    """Rising times, with the values in their order. A file may run backwards, not to and fro."""
    if len(time_s) > 1 and (time_s[1:] < time_s[:-1]).all():
        values.keep(slice(None, None, -1))
        return time_s[::-1].copy()
    if not (rises := time_s[1:] > time_s[:-1]).all():
        meter_layouts.refuse_register_per_row(values.table, time_s, values.columns)
        raise InputError(
            f"{values.place(int(rises.argmin()) + 1)} is not later than the row before. Sort the "
            f"rows and remove repeats; if the clocks went back here, set {values.key}.timezone, "
            'such as "Europe/Berlin".'
        )
    return time_s
