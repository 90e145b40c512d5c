"""Hunting, told apart from following a cloud."""

from typing import Any

import numpy as np

WINDOW_CYCLES = 20
LEAST_SWING = 0.005
"""Of the rating."""
MOST_LISTED = 200


class HuntingDetector:
    """Looks at windows of twenty control cycles. An inverter hunts in one if its q

    - swings to and fro at least twice, by half a per cent of its rating or more,
    - does so from the window's start and does not die down by its end, and
    - moves far more than its Ω, while the control moves its voltage far more than the
      weather, the loads and the noise do. That is known from the same ticks without control.

    A damped loop that the clouds keep striking passes all of that, and is told by its decay.
    """

    def __init__(self, names: list[str], s_mva: np.ndarray, cycle: int, noise_pu: float) -> None:
        self._names, self._s_mva = np.array(names, object), s_mva
        self._cycle, self._noise_pu = cycle, noise_pu
        self._width = WINDOW_CYCLES * cycle
        self._pending: list[np.ndarray] = []
        self._start = 0
        self._episodes: list[tuple[int, int, np.ndarray]] = []
        self.count = self.ticks = self._last_tick = 0

    def add(self, q: np.ndarray, q_max: np.ndarray, v: np.ndarray, v_bare: np.ndarray) -> None:
        self._pending.append(np.stack([q, q_max, v - v_bare, v_bare]))
        if (rows := sum(part.shape[1] for part in self._pending)) >= self._width:
            signals, used = np.concatenate(self._pending, axis=1), rows - rows % self._width
            self._examine(signals[:, :used].reshape(4, -1, self._width, len(self._names)))
            self._pending = [signals[:, used:].copy()]

    def finish(self) -> None:
        if sum(part.shape[1] for part in self._pending) >= 8 * self._cycle:
            self._examine(np.concatenate(self._pending, axis=1)[:, None])
        self._pending = []

    def _examine(self, signals: np.ndarray) -> None:
        """``signals`` is indexed by signal, window, tick and inverter."""
        width, start = signals.shape[2], self._start
        self._start += width * signals.shape[1]
        swing = np.ptp(signals[0], axis=1)
        travel = np.abs(np.diff(signals[0], axis=1)).sum(axis=1)
        suspect = (swing >= LEAST_SWING * self._s_mva) & (travel >= 4 * swing)
        for k in np.flatnonzero(suspect.any(axis=1)):
            moves = np.abs(np.diff(signals[:, k], axis=1))
            _, capacity, control, weather = np.nansum(moves, axis=1)
            quarters = [part.max(axis=0) for part in np.array_split(moves[0], 4)]
            largest = np.max(quarters, axis=0)
            lasts = (quarters[0] >= 0.25 * largest) & (quarters[3] >= 0.7 * largest)
            outside = weather + self._noise_pu * width / self._cycle
            hunts = suspect[k] & lasts & (travel[k] > 2 * capacity)
            hunts &= control > 3 * outside
            if hunts.any() and not _only_rings(signals[2:, k, :: self._cycle][:, :, hunts]):
                self._note(start + k * width, start + (k + 1) * width, swing[k] * hunts)

    def _note(self, start: int, stop: int, swing: np.ndarray) -> None:
        goes_on = self.count > 0 and start == self._last_tick
        self.count += not goes_on
        self.ticks += stop - start
        self._last_tick = stop
        if self.count <= MOST_LISTED:
            if goes_on:
                start, _, before = self._episodes.pop()
                swing = np.maximum(swing, before)
            self._episodes.append((start, stop, swing))

    def episodes(self, step_s: float) -> list[dict[str, Any]]:
        return [
            {
                "start_s": start * step_s,
                "end_s": stop * step_s,
                "swing_mvar": swing.max(),
                "inverters": self._names[np.argsort(-swing)[: np.count_nonzero(swing)]].tolist(),
            }
            for start, stop, swing in self._episodes
        ]


def _only_rings(signals: np.ndarray) -> bool:
    """Whether each move is the last one, reversed and shrunk, plus an answer to the weather.

    ``signals`` holds the control's and the weather's part of v, by cycle and inverter.
    """
    own, weather = np.nan_to_num(np.diff(signals, axis=1))
    k = np.abs(own).sum(axis=0).argmax()
    causes, effect = np.c_[own[:-1, k], weather[:-1, k]], own[1:, k]
    fit = np.linalg.lstsq(causes, effect, rcond=1e-9)[0]
    explained = np.sum((effect - causes @ fit) ** 2) < 0.2 * np.sum(effect**2)
    return bool(explained and -0.97 < fit[0] < 0)
