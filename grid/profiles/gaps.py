"""Missing values and missing rows."""

from collections.abc import Callable

import numpy as np

from grid import limits
from grid.errors import InputError
from grid.profiles.intervals import Intervals
from grid.profiles.series import Profile
from grid.units import ROUNDING_S

_MOST_GAPS = 100_000
"""More are not listed for the run's window to avoid, but refused at once."""
_MOST_ROWS_IN_A_GAP = 1e5


class Gaps:
    """Where a profile has no value: after some rows, and in runs of rows with an empty cell."""

    def __init__(self, intervals: Intervals, values: np.ndarray) -> None:
        time_s, lengths_s = intervals
        spare_s = np.diff(time_s)
        spare_s -= lengths_s[:-1]
        self._after = np.flatnonzero(spare_s > ROUNDING_S)
        self._lengths_s = lengths_s[self._after]
        is_empty = np.r_[False, np.isnan(values).any(axis=1), False]
        first, stop = np.flatnonzero(is_empty[1:] != is_empty[:-1]).reshape(-1, 2).T
        self.rows = np.r_[self._after + 1, first]
        self.from_s = np.r_[time_s[self._after] + self._lengths_s, time_s[first]]
        self.to_s = np.r_[time_s[self._after + 1], time_s[stop - 1] + lengths_s[stop - 1]]

    def listed(self, lead_s: float, place: Callable[[int], str]) -> list[tuple[float, float, str]]:
        """As `Profile.gaps`. Each spoils the ``lead_s`` before it too."""
        if len(self.rows) > _MOST_GAPS:
            raise InputError(
                f"{place(int(self.rows.min()))}: this is the first of {len(self.rows):,} gaps. "
                'Set gaps = "hold", "interpolate" or "zero".'
            )
        places = map(place, self.rows.tolist())
        return sorted(zip((self.from_s - lead_s).tolist(), self.to_s.tolist(), places, strict=True))

    def fill(self, profile: Profile, method: str | None) -> None:
        """Without a method, empty cells are held and no rows are added."""
        if method and len(self._after):
            self._add_rows(profile, method == "interpolate")
        for column in profile.values.T:
            if not len(holes := np.flatnonzero(np.isnan(column))):
                continue
            beside = np.unique(np.clip(np.r_[holes - 1, holes + 1], 0, len(column) - 1))
            known, time_s = beside[~np.isnan(column[beside])], profile.time_s
            if method == "zero":
                column[holes] = 0.0
            elif method == "interpolate":
                column[holes] = np.interp(time_s[holes], time_s[known], column[known])
            else:
                column[holes] = column[known[np.maximum(np.searchsorted(known, holes) - 1, 0)]]

    def _add_rows(self, profile: Profile, in_steps: bool) -> None:
        """Empty ones: all that are missing, or just the first and the last of each gap."""
        from_s, to_s = self.from_s[: len(self._after)], self.to_s[: len(self._after)]
        missing = (to_s - from_s) / self._lengths_s
        is_stepped = (missing < _MOST_ROWS_IN_A_GAP) & in_steps
        rows = len(profile.time_s) + int(np.where(is_stepped, missing, 2).sum())
        limits.check_profile(f"{profile.name}, with its gaps filled,", rows, len(profile.columns))
        added = [
            np.arange(start, stop - length / 2, length)
            if stepped
            else np.unique([start, max(stop - length, start)])
            for start, stop, length, stepped in zip(
                from_s, to_s, self._lengths_s, is_stepped, strict=True
            )
        ]
        before = np.repeat(self._after + 1, [len(times) for times in added])
        profile.time_s = np.insert(profile.time_s, before, np.concatenate(added))
        profile.values = np.insert(profile.values, before, np.nan, axis=0)
