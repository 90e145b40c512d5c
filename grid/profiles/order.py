"""A profile's rows in the order of their times, or the reason why they have none."""

import numpy as np

from grid.errors import InputError
from grid.profiles.clock import Times
from grid.profiles.intervals import SKIPPED, usual_step_s
from grid.profiles.long_tables import refuse_several_meters
from grid.profiles.values import Values
from grid.units import DAY_S


def in_order(times: Times, values: Values) -> np.ndarray:
    """Rising times, with the values in their order."""
    time_s, table, key = times.time_s, values.table, values.key
    if (rises := time_s[1:] > time_s[:-1]).all():
        return time_s
    if (time_s[1:] < time_s[:-1]).all():
        values.keep(slice(None, None, -1))
        return time_s[::-1].copy()
    order = time_s.argsort(kind="stable")
    steps_s = np.diff(time_s[order])
    if not steps_s.all():
        repeat = int(order[1:][steps_s == 0].min())
        same_time = np.flatnonzero(time_s == time_s[repeat]).tolist()
        refuse_several_meters(table, same_time, values.columns, key)
        zone = f'; if the clocks went back here, set {key}.timezone, such as "Europe/Berlin"'
        raise InputError(
            f"{values.place(repeat)} has the same time as {values.place(same_time[0])}. "
            f"Remove the repeats{'' if times.zone else zone}."
        )
    # A slip in a date, or days and months that a spreadsheet swapped, sort to far-off places.
    fall = values.place(int(rises.argmin()) + 1)
    if steps_s.max() > max(SKIPPED * usual_step_s(time_s[order]), DAY_S * bool(times.origin)):
        raise InputError(
            f"{fall} is not later than the row before. The rows are out of order, and sorted "
            f"they would leave {steps_s.max() / DAY_S:.3g} days without any, so a date may be "
            "wrong. Correct it, or sort the rows."
        )
    table.notes.append(f"The rows are out of order, first at {fall}, and are sorted by time.")
    values.keep(order)
    return np.asarray(time_s[order])
