"""The Volt/VAR function of IEEE 1547-2018."""

from collections.abc import Sequence
from typing import Literal

from agents.checks import not_negative
from agents.contract import Nameplate
from agents.curve_agent import curve_through
from agents.d3 import D3

CATEGORIES = {
    "A": (((0.90, 0.25), (1.00, 0.0), (1.00, 0.0), (1.10, -0.25)), 10.0),
    "B": (((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)), 5.0),
}
"""The standard's default points, as (v_pu, q over the rating), and response time in seconds."""


def lag_step(period_s: float, response_time_s: float) -> float:
    """γ₃ = 1 − 10^(−Δt/T) samples a first-order lag that covers 90 % of a step in the time T."""
    return 1 - 10 ** (-period_s / response_time_s) if response_time_s else 1.0


class Ieee1547(D3):
    """IEEE 1547-2018 Volt/VAR: a four-point curve followed through a first-order lag.

    ``points`` are [v_pu, q over the rating]; ``v_ref_pu`` shifts them all by v_ref − 1.
    """

    def __init__(
        self,
        category: Literal["A", "B"] = "B",
        *,
        points: Sequence[Sequence[float]] | None = None,
        response_time_s: float | None = None,
        v_ref_pu: float = 1.0,
        enabled: bool = True,
    ) -> None:
        if category not in CATEGORIES:
            raise ValueError(f'category must be "A" or "B", not "{category}"')
        if not 0.9 <= v_ref_pu <= 1.1:
            raise ValueError(f"v_ref_pu must be between 0.9 and 1.1, not {v_ref_pu}")
        default_points, default_time_s = CATEGORIES[category]
        self.points = default_points if points is None else points
        self.response_time_s = not_negative(
            "response_time_s", default_time_s if response_time_s is None else response_time_s
        )
        self.enabled = enabled
        super().__init__(gamma=1.0, points=self.points, v_nom_pu=v_ref_pu)
        if max(map(abs, self.curve.q_range)) > 1:
            raise ValueError("in points, q is a share of the rating: 0.44 for 44 %")
        Ieee1547.setup(self, Nameplate())

    def setup(self, nameplate: Nameplate) -> None:
        self.curve = curve_through(self.points, 1.0, nameplate.s_mva if self.enabled else 0.0)
        self.gamma = lag_step(nameplate.period_s, self.response_time_s)
