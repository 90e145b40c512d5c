"""Missing values and missing rows."""

from collections.abc import Callable

import numpy as np

from grid import limits
from grid.errors import InputError
from grid.profiles.intervals import SKIPPED
from grid.profiles.series import Profile

_MOST_GAPS = 100_000
"""More are not listed for the run's window to avoid, but refused at once."""
_MOST_ROWS_IN_A_GAP = 1e5


def fill_gaps(profile: Profile, method: str | None, place: Callable[[int], str]) -> None:
    """Fill missing values and missing rows. Without a method, also list them as gaps."""
    time_s, values, interval_s = profile.time_s, profile.values, profile.interval_s
    skipped = np.flatnonzero(np.diff(time_s) > SKIPPED * interval_s)
    is_empty = np.r_[False, np.isnan(values).any(axis=1), False]
    empty = np.flatnonzero(is_empty[1:] != is_empty[:-1]).reshape(-1, 2)
    if method is None:
        if (count := len(skipped) + len(empty)) > _MOST_GAPS:
            first = int(np.r_[skipped + 1, empty[:, 0]].min())
            raise InputError(
                f"{place(first)}: this is the first of {count:,} gaps. "
                'Set gaps = "hold", "interpolate" or "zero".'
            )
        lead = interval_s if profile.interpolate else 0.0
        profile.gaps = sorted(
            [(time_s[k] + interval_s - lead, time_s[k + 1], place(int(k) + 1)) for k in skipped]
            + [
                (time_s[k] - lead, time_s[stop - 1] + interval_s, place(k))
                for k, stop in empty.tolist()
            ]
        )
    elif len(skipped):
        missing = (time_s[skipped + 1] - time_s[skipped]) / interval_s
        is_stepped = (missing < _MOST_ROWS_IN_A_GAP) & (method == "interpolate")
        rows = len(time_s) + int(np.where(is_stepped, missing, 2).sum())
        limits.check_profile(f"{profile.name}, with its gaps filled,", rows, values.shape[1])
        added = [
            np.arange(time_s[k] + interval_s, time_s[k + 1] - interval_s / 2, interval_s)
            if stepped
            else np.unique([time_s[k] + interval_s, time_s[k + 1] - interval_s])
            for k, stepped in zip(skipped, is_stepped, strict=True)
        ]
        before = np.repeat(skipped + 1, [len(times) for times in added])
        time_s = np.insert(time_s, before, np.concatenate(added))
        values = np.insert(values, before, np.nan, axis=0)
    for column in values.T:
        if not len(holes := np.flatnonzero(np.isnan(column))):
            continue
        beside = np.unique(np.clip(np.r_[holes - 1, holes + 1], 0, len(column) - 1))
        known = beside[~np.isnan(column[beside])]
        if method == "zero":
            column[holes] = 0.0
        elif method == "interpolate":
            column[holes] = np.interp(time_s[holes], time_s[known], column[known])
        else:
            column[holes] = column[known[np.maximum(np.searchsorted(known, holes) - 1, 0)]]
    profile.time_s, profile.values = time_s, values
