"""The keys of [design]: its margin, and the ranges in which it chooses, by default IEEE 1547's."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from agents.ieee1547 import HIGHEST_V_REF_PU, LOWEST_V_REF_PU, RESPONSE_TIMES_S, VOLT_WATT_TIMES_S
from cosim.scenario.values import NotNegative, Number, Section

Range = tuple[Number, Number]
STANDARD = {
    "v_ref_pu": (LOWEST_V_REF_PU, HIGHEST_V_REF_PU),
    "half_deadband_pu": (0.0, 0.03),
    "ramp_pu": (0.02, 0.15),
    "q_share": (0.0, 0.44),
    "response_time_s": RESPONSE_TIMES_S,
    "volt_watt_start_pu": (1.05, 1.09),
    "volt_watt_ramp_pu": (0.01, 0.05),
    "volt_watt_time_s": VOLT_WATT_TIMES_S,
}
_WIDER = {"volt_watt_start_pu": (1.0, 1.2), "volt_watt_ramp_pu": (0.01, 0.1)}
"""What may be asked for. Other codes start volt-watt elsewhere, and a limit of 1.05 needs to."""
USUAL_MARGIN_PU = 0.005


def _pair(value: Any) -> Any:
    return (value, value) if isinstance(value, int | float) else value


def _within(key: str) -> AfterValidator:
    least, most = (STANDARD | _WIDER)[key]

    def check(pair: tuple[float, float]) -> tuple[float, float]:
        if not least <= pair[0] <= pair[1] <= most:
            raise ValueError(f"should be a number or [least, most], within {least:g} to {most:g}")
        return pair

    return AfterValidator(check)


Pair = Annotated[Range, BeforeValidator(_pair)]


class Ranges(Section):
    margin_pu: Annotated[NotNegative, Field(le=0.05)] | None = None
    volt_watt: bool | None = None
    v_ref_pu: Annotated[Pair, _within("v_ref_pu")] | None = None
    half_deadband_pu: Annotated[Pair, _within("half_deadband_pu")] | None = None
    ramp_pu: Annotated[Pair, _within("ramp_pu")] | None = None
    q_share: Annotated[Pair, _within("q_share")] | None = None
    response_time_s: Annotated[Pair, _within("response_time_s")] | None = None
    volt_watt_start_pu: Annotated[Pair, _within("volt_watt_start_pu")] | None = None
    volt_watt_ramp_pu: Annotated[Pair, _within("volt_watt_ramp_pu")] | None = None
    volt_watt_time_s: Annotated[Pair, _within("volt_watt_time_s")] | None = None

    def of(self, key: str) -> tuple[float, float]:
        return getattr(self, key) or STANDARD[key]
