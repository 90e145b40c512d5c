"""Which days a fit sees, and which are kept back to judge it."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.errors import ScenarioError
from cosim.study.prepare import Study
from grid.units import DAY_S

PERIODS_S = {"days": DAY_S, "weeks": 7 * DAY_S, "none": math.inf}
WEEKS_FROM_S = 28 * DAY_S


class Split(NamedTuple):
    """Every second period, counted from the run's start, is kept back."""

    name: str
    period: float
    """In ticks."""

    def is_unseen(self, ticks: np.ndarray) -> np.ndarray:
        return np.asarray(ticks // self.period % 2 == 1)

    def is_seen(self, ticks: np.ndarray) -> np.ndarray:
        return ~self.is_unseen(ticks)


def split_of(study: Study, wanted: str | None) -> Split:
    span_s = study.steps * study.step_s
    if wanted is None:
        is_long = study.varying and span_s >= 2 * DAY_S
        wanted = "none" if not is_long else "weeks" if span_s >= WEEKS_FROM_S else "days"
    if wanted not in PERIODS_S:
        raise ScenarioError(f'--hold-out should be days, weeks or none, not "{wanted}".')
    if wanted != "none" and span_s <= PERIODS_S[wanted]:
        raise ScenarioError(f"The run is too short to hold out {wanted}. Lengthen run.duration_s.")
    return Split(wanted, PERIODS_S[wanted] / study.step_s)


def later_start(study: Study) -> str | float | None:
    """``run.start`` for the same hours of the next day that the run leaves alone, if it has one."""
    days = math.ceil(study.steps * study.step_s / DAY_S)
    if not study.varying or all(profile.period_s for profile, _ in study.timeline.sources):
        return None
    if study.clock.day(0) != "day 1":
        return str(pd.Timestamp(study.window.start or "") + pd.Timedelta(days=days))
    first_s = max(float(profile.time_s[0]) for profile, _ in study.timeline.sources)
    return max(study.window.offsets_s.values()) - first_s + days * DAY_S
