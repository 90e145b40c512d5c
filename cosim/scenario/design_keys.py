"""The keys of [design]: the ranges in which `cosim design` chooses, by default IEEE 1547's."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from agents.ieee1547 import HIGHEST_V_REF_PU, LOWEST_V_REF_PU, RESPONSE_TIMES_S
from cosim.scenario.values import Number, Section

Range = tuple[Number, Number]
STANDARD = {
    "v_ref_pu": (LOWEST_V_REF_PU, HIGHEST_V_REF_PU),
    "half_deadband_pu": (0.0, 0.03),
    "ramp_pu": (0.02, 0.15),
    "q_share": (0.0, 0.44),
    "response_time_s": RESPONSE_TIMES_S,
}


def _pair(value: Any) -> Any:
    return (value, value) if isinstance(value, int | float) else value


def _within(key: str) -> AfterValidator:
    least, most = STANDARD[key]

    def check(pair: tuple[float, float]) -> tuple[float, float]:
        if not least <= pair[0] <= pair[1] <= most:
            raise ValueError(f"should be a number or [least, most], within {least:g} to {most:g}")
        return pair

    return AfterValidator(check)


Pair = Annotated[Range, BeforeValidator(_pair)]


class Ranges(Section):
    v_ref_pu: Annotated[Pair, _within("v_ref_pu")] | None = None
    half_deadband_pu: Annotated[Pair, _within("half_deadband_pu")] | None = None
    ramp_pu: Annotated[Pair, _within("ramp_pu")] | None = None
    q_share: Annotated[Pair, _within("q_share")] | None = None
    response_time_s: Annotated[Pair, _within("response_time_s")] | None = None

    def of(self, key: str) -> tuple[float, float]:
        return getattr(self, key) or STANDARD[key]
