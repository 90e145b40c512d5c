"""Curves as a scenario: with a response time that settles them, a verdict, and a co-simulation."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.lag import lag_step
from cosim.analysis.prediction import Prediction
from cosim.designing.confirmation import Confirmation, Totals
from cosim.designing.fitting import CURTAILMENT_WEIGHT, Score, score_of
from cosim.study.prepare import Study

DAMPED_GAIN, HIGHEST_GAIN = 0.6, 0.9
"""The response time is the shortest with the first loop gain. It may have the second if it is the
longest, or if the limits need it quick."""
TIMES_S = np.round(2 * 1.25 ** np.arange(21)) / 2
"""Those that are tried, from 1 to 87 s."""
USUAL_TIME_S = 5.0
"""It is no shorter than category B's, unless the limits need that."""


@dataclass
class Candidate:
    tables: dict[str, Any]
    study: Study
    verdict: str
    gain: float
    confirmation: Confirmation | None
    """None if the run broke off."""

    def score(self, allowed: float, parts: slice = slice(1)) -> tuple[bool, Score]:
        """On the days that the fit saw, unless ``parts`` says otherwise. Less is better."""
        if self.confirmation is None:
            return True, Score(math.inf, math.inf)
        sums = self.confirmation.controlled[parts].sum(axis=0)
        mean = Totals(*sums / sums[0])
        cost = mean.q_mvar + CURTAILMENT_WEIGHT * mean.curtailed_mw + mean.losses_mw
        return self.verdict != "stable", score_of(
            mean.late_outside, mean.late_excess_pu, cost, allowed
        )


def settle_response_time(
    prediction: Prediction, free: np.ndarray, times_s: tuple[float, float], is_quick: bool
) -> float:
    """Give the free inverters the shortest time that damps the loop, in whole or half seconds."""
    inverters = prediction.study.inverters

    def cases_at(time_s: float) -> list[Any]:
        found = []
        for case in prediction.cases:
            gammas = case.laws.gammas.copy()
            gammas[free] = [lag_step(inverters[k].plan.nameplate.period_s, time_s) for k in free]
            found.append(case.with_gammas(gammas))
        return found

    ladder = np.unique(np.r_[TIMES_S, times_s].clip(*times_s)).tolist()
    most = HIGHEST_GAIN if is_quick else DAMPED_GAIN
    first = bisect_left(ladder, True, key=lambda t: all(c.gain <= most for c in cases_at(t)))
    time_s = float(ladder[min(first, len(ladder) - 1)])
    prediction.cases = cases_at(time_s)
    for plan in (inverters[k].plan for k in free):
        for tick, spec in plan.schedule.items():
            plan.schedule[tick] = replace(spec, params=spec.params | {"response_time_s": time_s})
    return time_s
