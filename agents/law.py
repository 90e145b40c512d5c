"""What a built-in agent declares of itself. The analysis and the compiled tick go by this."""

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from agents.curves import Curve, PointsCurve


class Rule(Enum):
    """How q moves, with e = v − v_nom and [·] the projection on Ω."""

    IDLE = "q ← 0"
    LAG = "q ← [q − γ (q − f(e))]"
    SUBGRADIENT = "q ← [q − γ (e − f⁻¹(q))]"
    INTEGRAL = "q ← [q + f(e)]"
    UNKNOWN = "a plug-in without a curve"


class Timing(NamedTuple):
    """In ticks."""

    period: int = 1
    offset: int = 0
    delay: int = 0


FLAT = PointsCurve([(-1, 0), (1, 0)])


@dataclass
class Law:
    rule: Rule
    curve: Curve = FLAT
    v_nom_pu: float = 1.0
    gamma: float = 1.0
    step_key: str | None = None
    """The parameter that sets γ: "gamma", or "response_time_s" with IEEE 1547's keys."""
    q_rating_mvar: tuple[float, float] = (-math.inf, math.inf)
    """The agent's own limits, beside Ω."""
    reference_mva: float = 0.0
    """If not zero, the curve is scaled by Ω's reach over this."""
    follows_v: bool = False
    """Whether v_nom follows the voltage, within the standard's range."""
    watt_curve: PointsCurve | None = None
    """Volt-watt's limit in MW, as a function of v."""
    watt_gamma: float = 1.0
    trip_band_pu: tuple[float, float] = (-math.inf, math.inf)
    return_band_pu: tuple[float, float] = (-math.inf, math.inf)
    trip_cycle_s: float = 0.0
    """From one trip to the next, at the most."""

    # An agent leaves these to the registry and the study.
    name: str = "unknown"
    has_own_step: bool = False
    """A plug-in that rests where the rule does, and gets there in a way of its own."""
    auto: bool = False
    timing: Timing = field(default_factory=Timing)

    @property
    def limits_power(self) -> bool:
        return self.watt_curve is not None or self.trip_band_pu != Law.trip_band_pu

    @property
    def is_ieee1547(self) -> bool:
        return self.step_key == "response_time_s"

    def cost(self, q_mvar: float) -> float:
        """C(q). An integral law rests as if its curve were upright beyond the deadband."""
        if self.rule is not Rule.INTEGRAL:
            return self.curve.cost(q_mvar)
        return -q_mvar * self.curve.deadband[q_mvar < 0]
