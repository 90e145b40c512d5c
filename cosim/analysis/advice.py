"""What to set instead, in sentences."""

import math

import numpy as np

from cosim.analysis.conditions import dominant_mode
from cosim.analysis.stability import Case
from cosim.analysis.tuning import Steps
from grid.errors import PowerFlowError


def rounded_down(value: float) -> float:
    """To three figures, so that what is printed is still safe."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.floor(value / unit + 1e-9) * unit:.3g}")


def against_hunting(case: Case, steps: Steps) -> list[str]:
    laws, study = case.laws, case.moment.study
    kinds = {law.kind for law, can in zip(laws.each, laws.can_act, strict=True) if can}
    gamma3, advice = rounded_down(steps.gamma3), []
    gain = dominant_mode(case.laws.weights(), case.worst)[0]
    too_long = laws.can_act & (laws.gammas > steps.gamma3 * (1 + 1e-6))
    if "d1" in kinds and gain >= 1:
        advice.append(
            f'Use agent = "d3" with gamma = {gamma3:g} (or "auto"): the same curve and the same '
            "final voltages, reached in smaller steps."
        )
    if (too_long & laws.of_kind("d3")).any():
        advice.append(f'Set D3\'s gamma = {gamma3:g} (or "auto").')
    if (too_long & laws.of_kind("ieee1547")).any():
        period_s = max(inverter.plan.nameplate.period_s for inverter in study.inverters)
        time_s = math.ceil(-10 * period_s / math.log10(1 - steps.gamma3)) / 10
        advice.append(f"Lengthen response_time_s to {time_s:g} s or more.")
    d2 = laws.can_act & laws.of_kind("d2")
    if (laws.gammas > steps.gamma2 * (1 + 1e-6))[d2].any():
        gamma2 = rounded_down(steps.gamma2[d2].min())
        advice.append(f'Set D2\'s gamma = {gamma2:g} (or "auto").')
    if (d2 & laws.at_kink(case.q)).any():
        advice.append('Use agent = "d3": it ends at the same optimum, without D2\'s chatter.')
    if 1 <= gain < math.inf and kinds <= {"d1", "d3", "ieee1547"}:
        factor, slopes = 0.9 / gain, laws.slopes[laws.can_act]
        specs = [inverter.plan.spec_at(case.moment.tick) for inverter in study.inverters]
        uniform = np.ptp(slopes) == 0 and all("alpha" in spec.params for spec in specs)
        how = (
            f"alpha to {rounded_down(factor * slopes[0]):g}"
            if uniform
            else f"every slope to {rounded_down(100 * factor):g} % of its value"
        )
        advice.append(
            f"{'Or lower' if advice else 'Lower'} {how}, for a loop gain of 0.9. "
            "Voltages then end further from nominal."
        )
    return advice


def against_violation(cases: list[Case], sign: int) -> str | None:
    """If a bus rests under (sign 1) or over (−1) the limits: could the inverters do more?"""
    case = min(cases, key=lambda c: np.nanmin(sign * c.service_v))
    moment, study = case.moment, case.moment.study
    limit = study.scenario.limits.v_min_pu if sign > 0 else study.scenario.limits.v_max_pu
    worst = int(np.nanargmin(sign * case.service_v))
    v = case.service_v[worst]
    if sign * (limit - v) <= 1e-9:
        return None
    if sign * (_at_best(case)[worst] - limit) >= 0:
        remedy = (
            "The inverters can close that with a narrower deadband or a steeper curve. "
            'With "d3" and gamma = "auto", any slope settles.'
        )
    else:
        remedy = (
            "No curve about this nominal voltage closes that: it takes larger ratings, inverters "
            "nearer to it, or another tap or substation voltage."
        )
    when = f"At t = {moment.tick * study.step_s:.10g} s, bus" if len(cases) > 1 else "Bus"
    side = "below" if sign > 0 else "above"
    where = study.feeder.buses.title(study.feeder.buses.service[worst])
    return f"{when} {where} rests at {v:.4f} p.u., {side} {limit:g}. {remedy}"


def _at_best(case: Case) -> np.ndarray:
    """Voltages under the steepest curves: each inverter holds v_nom or is saturated."""
    matrix, q_max = case.moment.sensitivity(case.powers), (case.laws.q_max - case.laws.q_min) / 2
    reach = np.abs(matrix) @ q_max
    steps = np.divide(q_max, reach, np.zeros(len(reach)), where=reach > 0)
    q, error = case.q, np.nan_to_num(case.v - case.laws.v_nom)
    for _ in range(500):
        q = np.clip(q - steps * (error + matrix @ (q - case.q)), case.laws.q_min, case.laws.q_max)
    try:
        return case.moment.service_v(case.laws.delivered(q, case.laws.power_limits(case.v)))
    except PowerFlowError:
        return case.service_v
