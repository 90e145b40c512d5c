"""The stretch of time that each row stands for."""

import re

import numpy as np

from grid.profiles.clock import Clock
from grid.units import DAY_S

SKIPPED = 1.5
"""A step of more than so many intervals leaves rows out."""
_SHARE_BEFORE = {"start": 0.0, "middle": 0.5, "end": 1.0}
"""How much of its interval lies before a stamp."""
_SAYS_END = re.compile(r"(?i)\b(end of (the )?(period|interval)|(period|interval|hour)[- ]ending)")


def usual_step_s(time_s: np.ndarray) -> float:
    """The median; infinite for a single row."""
    steps = np.diff(time_s)
    if not len(steps):
        return np.inf
    steps.partition(middle := (len(steps) - 1) // 2)
    return float(steps[middle])


def what_stamps_mark(clock: Clock, remarks: list[str]) -> tuple[str, str]:
    """ "start" or "end", and what shows it, if anything does."""
    if clock.marks:
        return clock.marks
    if said := next(filter(None, map(_SAYS_END.search, remarks)), None):
        return "end", f'it says "{said[0]}"'
    wall_s = clock.wall_s if clock.wall_s[0] < clock.wall_s[-1] else clock.wall_s[::-1]
    if (
        len(wall_s) > 2
        and 0 < wall_s[0] % DAY_S == wall_s[1] - wall_s[0]
        and not wall_s[-1] % DAY_S
    ):
        return "end", "its days run from one interval after midnight to midnight"
    return "start", ""


def at_stamps(time_s: np.ndarray, interval_s: float, marks: str) -> tuple[np.ndarray, np.ndarray]:
    """Starts and lengths. An interval reaches to the stamp beside it, unless rows are missing."""
    lengths_s = np.full(len(time_s), interval_s)
    np.subtract(time_s[1:], time_s[:-1], out=lengths_s[1:] if marks == "end" else lengths_s[:-1])
    lengths_s[lengths_s > SKIPPED * interval_s] = interval_s
    if marks != "start" and np.isfinite(interval_s):
        time_s -= _SHARE_BEFORE[marks] * lengths_s
    return time_s, lengths_s


def between_readings(
    time_s: np.ndarray, interval_s: float, marks: str
) -> tuple[np.ndarray, np.ndarray]:
    """The same for a register, which is read at the end of each row's interval."""
    lengths_s = np.diff(time_s)
    time_s += (1 - _SHARE_BEFORE[marks]) * interval_s
    return time_s[:-1], lengths_s
