"""Where no q at all can keep the limits: where, when, and what would."""

import math

import numpy as np

from cosim.designing.bound import Bound, least_q
from cosim.equilibrium.moment import Moment
from cosim.study.prepare import Study

RATINGS = (1.25, 1.5, 2, 3, 5)
_LESS_SUN = 0.1


def remedies(study: Study, bound: Bound) -> str | None:
    model, row, optimum = bound.worst
    if not optimum.excess_pu:
        return None
    limits, buses = study.scenario.limits, study.feeder.buses
    v, tick = optimum.v, int(model.ticks[row])
    above, below = np.nanmax(v) - limits.v_max_pu, limits.v_min_pu - np.nanmin(v)
    gauge = int(np.nanargmax(v) if above >= below else np.nanargmin(v))
    found = []
    if rating := next((x for x in RATINGS if not least_q(model, row, limits, x).excess_pu), None):
        found.append(f"{rating:g} times the inverters' reactive rating")
    if above >= below:
        moment = Moment(study, tick)
        full, less = (
            moment.service_v(share * moment.p_mw + 0j)[gauge] for share in (1, 1 - _LESS_SUN)
        )
        if 0 < above < (fall_pu := (full - less) / _LESS_SUN):
            found.append(
                f"volt-watt that takes about {math.ceil(100 * above / fall_pu)} % of the power then"
            )
    if (
        above + below < 0
        or np.ptp(model.all_idle[row][~np.isnan(v)]) < limits.v_max_pu - limits.v_min_pu
    ):
        way = "lower" if above >= below else "higher"
        found.append(
            f"a tap or substation voltage {math.ceil(1e3 * optimum.excess_pu) / 10:g} % {way}"
        )
    remedy = (
        f"This would: {'; or '.join(found)}."
        if found
        else "It takes a stronger line or a regulator."
    )
    return (
        "No setting can keep the limits, not even with full communication. At "
        f"{study.clock(tick * study.step_s)}, {buses.title(buses.service[gauge])} stays at "
        f"{v[gauge]:.4f} p.u. {remedy}"
    )
