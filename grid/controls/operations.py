"""Each control's operations, and whether it goes to and fro of its own accord."""

from collections import deque

import numpy as np

STEADY = 0.01
"""Conditions are the same if the terminals' powers differ by less than this share in all."""
STEADY_PU = 1e-3
"""And the sources' voltages by less than this."""
HUNTING_TURNS = 3
"""So many turns of its own make a control one that hunts: it went to and fro twice."""


class Spans:
    """The times in which something goes to and fro. Those that touch are one."""

    def __init__(self) -> None:
        self.each: list[tuple[float, float]] = []
        self._lengths = deque[float](maxlen=2)

    def add(self, start: float, stop: float) -> None:
        self._lengths.append(stop - start)
        if self.each and self.each[-1][1] >= start:
            start, _ = self.each.pop()
        self.each.append((start, stop))

    @property
    def period(self) -> float:
        """The length of the last two, which together go there and back."""
        return sum(self._lengths) * 2 / len(self._lengths)


class Operations:
    """A turn is the control's *own* if it undoes the last move under the same conditions, or if
    that move made it want to go back at once. A band wider than a step rules both out.
    """

    def __init__(self, count: int) -> None:
        self.steps, self.own_turns = np.zeros((2, count), int)
        self._last_way, self._overshot = np.zeros(count), np.zeros(count, bool)
        self._last_s_mva: dict[int, np.ndarray] = {}
        self._last_source_pu, self._last_s = np.zeros((2, count))
        self.cycling = [Spans() for _ in range(count)]
        """From each move to the turn of its own that undid it."""

    def add(
        self,
        moved: np.ndarray,
        wanted: np.ndarray,
        s_mva: np.ndarray,
        source_pu: float,
        time_s: float,
    ) -> None:
        """``wanted`` is each one's wish after the move; ``s_mva`` the powers without control."""
        for k in np.flatnonzero(moved).tolist():
            if moved[k] * self._last_way[k] < 0:
                change = np.abs(s_mva - self._last_s_mva[k]).sum()
                is_steady = change <= STEADY * np.abs(s_mva).sum()
                is_steady &= abs(source_pu - self._last_source_pu[k]) <= STEADY_PU
                if self._overshot[k] or is_steady:
                    self.own_turns[k] += 1
                    self.cycling[k].add(self._last_s[k], time_s)
            self.steps[k] += np.ceil(abs(moved[k]))
            self._last_way[k], self._overshot[k] = moved[k], moved[k] * wanted[k] < 0
            self._last_s_mva[k], self._last_source_pu[k] = s_mva.copy(), source_pu
            self._last_s[k] = time_s

    @property
    def hunts(self) -> np.ndarray:
        return self.own_turns >= HUNTING_TURNS
