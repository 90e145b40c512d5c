"""The wall clock during a run: progress, real-time pacing and the word on a long run."""

import time
from collections.abc import Callable

from cosim.study.prepare import Study

LONG_RUN_S = 30.0
TIMED_S = 2.0
"""After this long, the time that a run will take is known well enough."""


class Pace:
    """An engine calls `look` before each tick from ``next_look`` on.

    ``show`` gets the tick, and ``warn`` the seconds that a long run will take.
    """

    def __init__(
        self, study: Study, show: Callable[[int], None], warn: Callable[[float], None]
    ) -> None:
        self.next_look = 0
        self.worst_lag_s = 0.0
        self._show, self._warn, self._steps = show, warn, study.steps
        self._tick_s = (study.scenario.run.rt_factor or 0.0) * study.step_s
        self._may_advise = study.scenario.run.engine == "mosaik" and not self._tick_s
        self._started: float | None = None

    @property
    def elapsed_s(self) -> float:
        return 0.0 if self._started is None else time.perf_counter() - self._started

    def look(self, tick: int) -> float:
        """Returns the seconds to wait, for a run in real time."""
        if self._started is None or (tick == 1 and not self._tick_s):
            self._started = time.perf_counter()  # the first tick may include compiling
        elapsed_s = self.elapsed_s
        self._show(tick)
        if self._may_advise and elapsed_s > TIMED_S and tick > 1:
            self._may_advise = False
            if (total_s := elapsed_s / (tick - 1) * self._steps) > LONG_RUN_S:
                self._warn(total_s)
        if self._tick_s:
            self.next_look = tick + 1
            ahead_s = tick * self._tick_s - elapsed_s
            self.worst_lag_s = max(self.worst_lag_s, -ahead_s)
            return max(ahead_s, 0.0)
        self.next_look = tick + 1 + min(tick, int(0.1 * tick / max(elapsed_s, 1e-3)))
        return 0.0
