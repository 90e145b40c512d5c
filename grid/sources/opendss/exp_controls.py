"""An ExpControl: one slope through a reference that follows the voltage, as IEEE 1547 has it."""

import math
from collections.abc import Mapping
from typing import Any

_STANDARD_RANGE_PU = (0.95, 1.05)


def exp_control(own: Mapping[str, str]) -> tuple[dict[str, Any], list[str]]:
    """The settings of ``ieee1547``, and what it asks for beyond them."""
    slope, bias, absorbs, injects, v_ref_pu, tau_s, response_s, least_pu, most_pu = (
        float(own[key])
        for key in (
            *("slope", "qbias", "qmaxlead", "qmaxlag", "vreg"),
            *("vregtau", "tresponse", "vregmin", "vregmax"),
        )
    )
    if not (slope > 0 and absorbs + injects > 0 and (tau_s > 0 or v_ref_pu > 0)):
        return {}, ["a law without a slope, a range of q or a reference"]
    centre_pu = 1.0 if tau_s > 0 else min(max(v_ref_pu, least_pu), most_pu)
    ends = min(injects, 1.0), -min(absorbs, 1.0)
    settings: dict[str, Any] = {
        "enabled": True,
        "points": [[centre_pu + (bias - q) / slope, q] for q in ends],
    }
    settings |= {"response_time_s": response_s} if response_s > 0 else {}
    settings |= {"auto_v_ref_s": tau_s} if tau_s > 0 else {}
    is_standard = all(map(math.isclose, (least_pu, most_pu), _STANDARD_RANGE_PU))
    lacking = {
        "a reference that starts at VReg (here it starts at the first voltage)": v_ref_pu > 0,
        "a reference within other limits than 0.95 and 1.05": not is_standard,
    }
    return settings, [what for what, asked in lacking.items() if asked and tau_s > 0]
