"""A meter's register, which counts up: how it is told from energy per interval, and its steps."""

import re
from typing import Any

import numpy as np

from grid.errors import InputError
from grid.profiles.clock import run_starts
from grid.profiles.units import Unit, keyed_unit
from grid.profiles.values import Values
from grid.units import HOUR_S

_SAYS_SO = re.compile(r"(?i)cumul|kumul|lifetime|z(ä|ae)hlerstand|\b[12]\.8\.\d")
_HINTS = re.compile(r"(?i)total|gesamt|register|counter|reading|index|today|daily|to.date")
_RESET = 0.5
"""A fall to less than this share of the reading starts the count anew."""
_NEARLY_FULL = 1e-3
"""A register that falls from within this share of all nines has rolled over."""
_MANY_RISES = 5
_FAR_STEPS = 20
"""A reading of so many times the largest step is far from zero."""
_SMALL_FALLS = 0.05
"""As a share of the rises. Rounding and corrections cause a few."""
_DAYLIGHT_S = 20 * HOUR_S
"""Nothing but a register rises for longer."""
_LARGEST_FACTOR = 10


def is_register(values: Values, time_s: np.ndarray, titled: Unit | None, options: Any) -> bool:
    """By the key, or where title and numbers agree. A doubt is refused."""
    unit, key = titled or keyed_unit(options), values.key
    if options.cumulative and unit and not unit.is_energy:
        raise InputError(
            f"{values.title()} is in {unit.text}, and a register counts energy. "
            f'Remove {key}.cumulative, or title it and set {key}.unit as "kwh", "wh" or "mwh".'
        )
    if options.cumulative is not None or (titled and not titled.is_energy):
        return bool(options.cumulative)
    verdicts = [_verdict(values, k, time_s, unit, options) for k in range(len(values.columns))]
    if True in verdicts and False not in verdicts:
        return True
    if any(verdict is not False for verdict in verdicts):
        k = next(k for k, verdict in enumerate(verdicts) if verdict is not False)
        raise InputError(
            f"{values.title(k)} hardly ever falls, and may be a meter's cumulative register. Set "
            f"{key}.cumulative = true to take its differences, or false to take it as it stands."
        )
    return False


def _verdict(
    values: Values, k: int, time_s: np.ndarray, unit: Unit | None, options: Any
) -> bool | None:
    """Whether one column is a register; None if that cannot be told."""
    title, readings = " ".join(values.table.described(values.columns[k])), values.numbers[:, k]
    is_said, is_hinted = bool(_SAYS_SO.search(title)), bool(_HINTS.search(title))
    if np.isnan(readings).any():
        readings = readings[~np.isnan(readings)]
    before, after = readings[:-1], readings[1:]
    rises, falls = np.count_nonzero(after > before), np.flatnonzero(after < before)
    resets = np.count_nonzero(after[falls] < _RESET * before[falls])
    if len(falls) - resets > _SMALL_FALLS * rises or 2 * resets > rises:
        return None if is_said else False
    is_long = rises >= _MANY_RISES
    steps = after - before
    steps[np.minimum(falls + 1, len(steps) - 1)] = 0  # the way back from a dropout
    is_far = rises > 0 and readings[0] > _FAR_STEPS * steps.max()
    lasts = is_long and is_far and time_s[-1] - time_s[0] >= _DAYLIGHT_S
    is_sure = is_said or lasts or (is_hinted and (is_long or is_far))
    if unit and unit.is_energy:
        # Irradiation rises all morning, and smoothly.
        is_doubtful = is_hinted or ((is_long or is_far) and not unit.per_area)
        return True if is_sure else None if is_doubtful else False
    # Without a unit, a ramp is ordinary. One far from zero makes no sense as a share of its peak.
    is_doubtful = is_sure or (is_long and is_far and options.scale == "peak")
    return None if is_doubtful and readings.max() > _LARGEST_FACTOR else False


def take_differences(values: Values, time_s: np.ndarray, bridges: bool) -> None:
    """Each reading less the one before. The first row has none, and goes.

    If it ``bridges`` missing readings, what was counted meanwhile is spread evenly over them.
    """
    if len(values.numbers) < 2:
        raise InputError(f"{values.title()} is a register with one reading. It needs two or more.")
    restarts = []
    for readings in values.numbers.T:
        _blank_dropouts(readings)
        if not (bridges and np.isnan(readings).any()):
            restarts.append(_differences(readings, time_s))
            continue
        known = np.flatnonzero(~np.isnan(readings))
        restarts.append(known[_differences(steps := readings[known], time_s[known])])
        rates = np.repeat(steps[1:] / np.diff(time_s[known]), np.diff(known))
        readings[:] = np.nan
        readings[known[0] + 1 : known[-1] + 1] = rates * np.diff(time_s[known[0] : known[-1] + 1])
    places = [values.place(int(row)) for row in np.unique(np.concatenate(restarts))[:3]]
    anew = f" The count starts anew, first at {'; '.join(places)}." if places else ""
    values.table.notes.append(
        f"{values.title()} is taken as a cumulative register, and its differences are used "
        f"({values.key}.cumulative).{anew}"
    )
    values.keep(slice(1, None))
    values.refuse_empty()


def _blank_dropouts(readings: np.ndarray) -> None:
    """A logger that loses a meter may write zeros, and then the count goes on where it was."""
    known = np.flatnonzero(~np.isnan(readings))
    firsts = run_starts(readings[known])
    levels = readings[known[firsts]]
    before, level, after = levels[:-2], levels[1:-1], levels[2:]
    is_dropout = (level < _RESET * before) & (after >= before)
    for k in np.flatnonzero(is_dropout & (before > _FAR_STEPS * _usual_rise(levels))):
        readings[known[firsts[k + 1] : firsts[k + 2]]] = np.nan


def _usual_rise(levels: np.ndarray) -> float:
    rises = np.diff(levels)
    rises = rises[(rises > 0) & (rises < levels[:-1])]
    return float(np.median(rises)) if len(rises) else np.inf


def _differences(readings: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """In place. Returns the rows where the count starts anew.

    There it has rolled over, or counts from zero. If neither gives a step like the others, as
    with a new meter or a dropout, the step is unknown.
    """
    steps = np.r_[np.nan, np.diff(readings)]
    falls = np.flatnonzero(steps < 0)
    anew = falls[readings[falls] < _RESET * readings[falls - 1]]
    next_rows = anew[anew + 1 < len(steps)] + 1
    next_steps = steps[next_rows]
    steps[anew] = steps[next_rows] = np.nan
    largest = 2 * np.nanmax(steps, initial=0)
    fastest = 2 * np.nanmax(steps[1:] / np.diff(time_s), initial=0) if len(anew) else 0.0

    def most(rows: np.ndarray) -> np.ndarray:
        """That can have been counted. A longer interval holds more."""
        return np.asarray(np.maximum(largest, fastest * (time_s[rows] - time_s[rows - 1])))

    last = readings[anew - 1]
    to_full = 10 ** np.ceil(np.log10(np.maximum(last, 1))) - last
    is_far = last > _FAR_STEPS * largest
    allowed = np.maximum(
        most(anew), _NEARLY_FULL * last * (is_far & (to_full < _NEARLY_FULL * last))
    )
    rolls_over = (to_full <= allowed) & is_far
    is_likely = next_steps <= _FAR_STEPS / 2 * most(next_rows)
    steps[next_rows] = np.where(is_likely, next_steps, np.nan)
    counted = readings[anew] + rolls_over * to_full
    steps[anew] = np.where(counted <= allowed, counted, np.nan)
    is_dropout = np.isnan(steps[next_rows]) & ~np.isnan(next_steps)
    steps[next_rows[is_dropout] - 1] = np.nan
    readings[:] = steps
    return anew
