"""Each control's operations, and whether it goes to and fro of its own accord."""

import numpy as np

STEADY = 0.01
"""Conditions are the same if the terminals' powers differ by less than this share in all."""
STEADY_PU = 1e-3
"""And the sources' voltages by less than this."""
HUNTING_TURNS = 3
"""So many turns of its own make a control one that hunts: it went to and fro twice."""


class Operations:
    """A turn is the control's *own* if it undoes the last move under the same conditions, or if
    that move made it want to go back at once. A band wider than a step rules both out.
    """

    def __init__(self, count: int) -> None:
        self.steps, self._own_turns = np.zeros((2, count), int)
        self._last_way, self._overshot = np.zeros(count), np.zeros(count, bool)
        self._last_s_mva: dict[int, np.ndarray] = {}
        self._last_source_pu = np.zeros(count)

    def add(
        self, moved: np.ndarray, wanted: np.ndarray, s_mva: np.ndarray, source_pu: float
    ) -> None:
        """``wanted`` is each one's wish after the move; ``s_mva`` the powers without control."""
        for k in np.flatnonzero(moved).tolist():
            if moved[k] * self._last_way[k] < 0:
                change = np.abs(s_mva - self._last_s_mva[k]).sum()
                is_steady = change <= STEADY * np.abs(s_mva).sum()
                is_steady &= abs(source_pu - self._last_source_pu[k]) <= STEADY_PU
                self._own_turns[k] += self._overshot[k] or is_steady
            self.steps[k] += np.ceil(abs(moved[k]))
            self._last_way[k], self._overshot[k] = moved[k], moved[k] * wanted[k] < 0
            self._last_s_mva[k], self._last_source_pu[k] = s_mva.copy(), source_pu

    @property
    def hunts(self) -> np.ndarray:
        return self._own_turns >= HUNTING_TURNS
