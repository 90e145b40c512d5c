"""The steps and slopes to set."""

import math
from dataclasses import dataclass

import numpy as np

from agents import Droop
from cosim.analysis.conditions import dominant_mode, gamma3_recommended, loop_gain
from cosim.analysis.laws import Law
from cosim.analysis.stability import Case
from cosim.study.prepare import Study

CHATTER = 0.02
"""At a kink, D2's recommended step keeps its jumps under this share of the rating."""


@dataclass
class Steps:
    gain: float
    """λmax(ĀS) at its worst over the cases."""
    gamma3: float
    gamma2: np.ndarray


def delay_periods(study: Study) -> int:
    return max(math.ceil(i.delay / i.plan.period) for i in study.inverters)


def recommend(study: Study, cases: list[Case]) -> Steps:
    """Steps that are safe in every case."""
    gain = max(loop_gain(case.laws.slopes * case.laws.can_act, case.worst) for case in cases)
    gamma3 = gamma3_recommended(gain, delay_periods(study))
    gamma2 = np.full(len(study.inverters), np.inf)
    for case in cases:
        laws = case.laws
        # Half of D3's pace, since an overshoot can carry D2 across its kink.
        own = np.where(laws.slopes > 0, gamma3 / 2 * laws.least_slopes, np.inf)
        widths = np.array([min(np.ptp(law.curve.deadband), 1.0) for law in laws.each])
        chatters = (laws.at_kink(case.q) | study.varying) & (widths > 0)
        calm = CHATTER * study.timeline.s_mva / np.where(chatters, widths, 1.0)
        gamma2 = np.minimum.reduce([gamma2, own, np.where(chatters, calm, np.inf)])
    return Steps(gain, gamma3, np.where(np.isinf(gamma2), 1.0, gamma2))


def automatic(case: Case, steps: Steps) -> np.ndarray:
    """The case's gammas with each "auto" filled in, small enough beside the laws that are fixed."""
    laws = case.laws
    auto = np.array([law.auto for law in laws.each])
    fixed = dominant_mode(np.where(auto, 0.0, case.laws.weights()), case.worst)[0]
    gammas = np.where(auto, np.where(laws.of_kind("d2"), steps.gamma2, steps.gamma3), laws.gammas)
    for _ in range(12 if 0 < fixed < 1 else 0):
        case.with_gammas(gammas)
        if dominant_mode(case.laws.weights(), case.worst)[0] <= (1 + fixed) / 2:
            break
        gammas = np.where(auto, 0.7 * gammas, gammas)
    return gammas


def ac_slope_limits(case: Case) -> tuple[float, float]:
    """The uniform α at which D1's gain is 1: at that α's equilibrium, and over its whole range."""
    moment, ones = case.moment, np.ones(len(case.q))

    def uniform(alpha: float) -> Case:
        laws = []
        for law in case.laws.each:
            width = float(np.ptp(law.curve.deadband))
            laws.append(Law("d1", Droop(alpha, width if width < 0.4 else 0.04), law.v_nom_pu))
        return Case(moment, laws)

    if (gain := loop_gain(ones, moment.sensitivity(np.zeros(len(ones))))) == 0:
        return math.inf, math.inf
    at_limit = uniform(1 / gain)
    limit = 1 / loop_gain(ones, moment.sensitivity(at_limit.q))
    if abs(limit * gain - 1) > 1e-3:
        at_limit = uniform(limit)
        limit = 1 / loop_gain(ones, moment.sensitivity(at_limit.q))
    # A gentler slope has a smaller range, so the second figure is safe for itself too.
    return limit, 1 / loop_gain(ones, at_limit.worst)
