"""An inverter as IEEE 1547-2018 has it: Volt/VAR, volt-watt, voltage trips and the return."""

import math
from collections.abc import Sequence
from typing import Literal

from agents.checks import near_one, not_negative, pairs, positive
from agents.contract import Agent, Nameplate, Observation, Setpoint
from agents.curve_agent import curve_through
from agents.curves import PointsCurve
from agents.d3 import D3

Points = Sequence[Sequence[float]]

CATEGORIES = {
    "A": (((0.90, 0.25), (1.00, 0.0), (1.00, 0.0), (1.10, -0.25)), 10.0),
    "B": (((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)), 5.0),
}
"""The standard's default points, as (v_pu, q over the rating), and response time in seconds."""
RESPONSE_TIMES_S, VOLT_WATT_TIMES_S = (1.0, 90.0), (0.5, 60.0)
"""The ranges in which the standard lets the two response times be set."""
VOLT_WATT = ((1.06, 1.0), (1.10, 0.0))
"""The standard's default, as (v_pu, p over the rating)."""
TRIP_ABOVE, TRIP_BELOW = ((1.10, 13.0), (1.20, 0.16)), ((0.88, 21.0), (0.50, 2.0))
"""Category III's defaults, as (v_pu, seconds)."""
RETURN_V_PU = (0.917, 1.05)
LOWEST_V_REF_PU, HIGHEST_V_REF_PU = 0.95, 1.05
_TRICKLE = 1e-12
"""Of the rating: the least that volt-watt allows, since a limit of exactly 0 tells of a trip."""
_ROUNDING_S = 1e-9
_pseudo_gradient = D3.step


def lag_step(period_s: float, response_time_s: float) -> float:
    """γ₃ = 1 − 10^(−Δt/T) samples a first-order lag that covers 90 % of a step in the time T."""
    return 1 - 10 ** (-period_s / response_time_s) if response_time_s else 1.0


class Ieee1547(D3):
    """IEEE 1547-2018: Volt/VAR through a first-order lag, and optionally volt-watt and trips.

    ``points`` are [v_pu, q over the rating]; ``v_ref_pu`` shifts them all by v_ref − 1, and with
    ``auto_v_ref_s`` that reference follows v with this time constant. ``volt_watt`` is true or
    [v_pu, p over the rating] points. The answer is a plain q unless p is limited.
    """

    def __init__(
        self,
        category: Literal["A", "B"] = "B",
        *,
        points: Points | None = None,
        response_time_s: float | None = None,
        v_ref_pu: float = 1.0,
        enabled: bool = True,
        auto_v_ref_s: float | None = None,
        q_reference: Literal["rating", "available"] = "rating",
        q_rating: tuple[float, float] | None = None,
        volt_watt: bool | Points = False,
        volt_watt_time_s: float = 10.0,
        trips: bool = False,
        trip_above: Points = TRIP_ABOVE,
        trip_below: Points = TRIP_BELOW,
        return_v_pu: tuple[float, float] = RETURN_V_PU,
        return_delay_s: float = 300.0,
        return_ramp_s: float = 300.0,
    ) -> None:
        if category not in CATEGORIES:
            raise ValueError(f'category must be "A" or "B", not "{category}"')
        if not 0.9 <= v_ref_pu <= 1.1:
            raise ValueError(f"v_ref_pu must be between 0.9 and 1.1, not {v_ref_pu}")
        if q_rating and not -1 <= q_rating[0] <= 0 <= q_rating[1] <= 1:
            raise ValueError(
                "q_rating is the least and greatest q over the rating, as [-0.44, 0.44]"
            )
        default_points, default_time_s = CATEGORIES[category]
        self.points = default_points if points is None else points
        self.response_time_s = not_negative(
            "response_time_s", default_time_s if response_time_s is None else response_time_s
        )
        self.enabled = enabled
        super().__init__(gamma=1.0, points=self.points, v_nom_pu=v_ref_pu)
        if max(map(abs, self.curve.q_range)) > 1:
            raise ValueError("in points, q is a share of the rating: 0.44 for 44 %")
        self.auto_v_ref_s = positive("auto_v_ref_s", auto_v_ref_s) if auto_v_ref_s else 0.0
        self.scales_with_capacity = q_reference == "available"
        self.least_q, self.most_q = q_rating or (-math.inf, math.inf)

        self.has_volt_watt = volt_watt is not False
        self.watt_curve = WattCurve(VOLT_WATT if isinstance(volt_watt, bool) else volt_watt)
        self.volt_watt_time_s = not_negative("volt_watt_time_s", volt_watt_time_s)

        self.trips = trips
        self.trip_v_pu, self.trip_after_s = _trip_levels(trip_above, trip_below)
        self.return_low_pu, self.return_high_pu = (near_one("return_v_pu", v) for v in return_v_pu)
        if self.return_low_pu >= self.return_high_pu:
            raise ValueError("return_v_pu is the lowest and highest voltage, as [0.917, 1.05]")
        self.return_delay_s = not_negative("return_delay_s", return_delay_s)
        self.return_ramp_s = not_negative("return_ramp_s", return_ramp_s)

        self.p_max_mw = math.inf
        self.watt_limit = self.watt_curve(0.0)
        """Volt-watt's limit over the rating, after its lag."""
        self.slow_v_pu = math.nan
        self.beyond_s = [0.0] * len(self.trip_v_pu)
        self.is_tripped, self.fit_s, self.ramp = False, 0.0, math.inf
        Ieee1547.setup(self, Nameplate())

    def setup(self, nameplate: Nameplate) -> None:
        self.s_mva, self.period_s = nameplate.s_mva, nameplate.period_s
        self.curve = curve_through(self.points, 1.0, nameplate.s_mva if self.enabled else 0.0)
        self.gamma = lag_step(nameplate.period_s, self.response_time_s)
        self.watt_gamma = lag_step(nameplate.period_s, self.volt_watt_time_s)
        self.v_ref_gamma = lag_step(nameplate.period_s, math.log(10) * self.auto_v_ref_s)

    def take_over(self, old: Agent) -> None:
        """New settings end no trip, and reset no lag."""
        if isinstance(old, Ieee1547):
            self.slow_v_pu = old.slow_v_pu
            if old.has_volt_watt:
                self.watt_limit = old.watt_limit
            if self.trips:
                self.beyond_s, self.fit_s = old.beyond_s, old.fit_s
                self.is_tripped, self.ramp = old.is_tripped, old.ramp

    def take_up_limit(self, p_max_mw: float) -> None:
        """Go on from a limit on p, as far as that tells the state."""
        if self.trips and not p_max_mw:
            self.is_tripped, self.ramp = True, 0.0
        elif self.has_volt_watt:
            self.watt_limit = min(p_max_mw / self.s_mva, self.watt_curve(0.0))

    def step(self, obs: Observation) -> float | Setpoint:  # type: ignore[override]
        self.advance(obs)
        return self.q_mvar if self.p_max_mw >= self.s_mva else Setpoint(self.q_mvar, self.p_max_mw)

    def advance(self, obs: Observation) -> None:
        """Work out ``q_mvar`` and ``p_max_mw``."""
        if self.trips:
            self.watch_voltage(obs.v_pu)
        if self.is_tripped:
            self.q_mvar = self.p_max_mw = 0.0
            self.watt_limit, self.slow_v_pu = self.watt_curve(0.0), obs.v_pu
            return
        if self.auto_v_ref_s and obs.v_pu:
            self.follow_voltage(obs.v_pu)
        self.volt_var(obs)
        limit = self.ramp
        if self.has_volt_watt:
            self.watt_limit -= self.watt_gamma * (self.watt_limit - self.watt_curve(obs.v_pu))
            limit = min(limit, max(self.watt_limit, _TRICKLE))
        self.p_max_mw = limit * self.s_mva

    def volt_var(self, obs: Observation) -> None:
        """D3, in units in which the curve's q is a share of the reference."""
        low = max(obs.q_min_mvar, self.least_q * self.s_mva)
        high = min(obs.q_max_mvar, self.most_q * self.s_mva)
        unit = 1.0
        if self.scales_with_capacity and low < high:
            unit = max(obs.q_max_mvar, -obs.q_min_mvar) / self.s_mva
        self.q_mvar /= unit
        self.q_mvar = unit * _pseudo_gradient(
            self, Observation(obs.time_s, obs.v_pu, low / unit, high / unit)
        )

    def follow_voltage(self, v_pu: float) -> None:
        if math.isnan(self.slow_v_pu):
            self.slow_v_pu = v_pu
        self.slow_v_pu -= self.v_ref_gamma * (self.slow_v_pu - v_pu)
        self.v_nom_pu = min(max(self.slow_v_pu, LOWEST_V_REF_PU), HIGHEST_V_REF_PU)

    def watch_voltage(self, v_pu: float) -> None:
        """Trip once v has been beyond a level for its time; return once it has been fit as long."""
        must_trip = False
        for k in range(len(self.trip_v_pu)):
            level = self.trip_v_pu[k]
            if v_pu > level > 1 or v_pu < level < 1:
                self.beyond_s[k] = min(self.beyond_s[k] + self.period_s, self.trip_after_s[k])
                must_trip |= self.beyond_s[k] + _ROUNDING_S >= self.trip_after_s[k]
            else:
                self.beyond_s[k] = 0.0
        if must_trip:
            self.is_tripped, self.fit_s, self.ramp = True, 0.0, 0.0
        elif self.is_tripped and self.return_low_pu <= v_pu <= self.return_high_pu:
            self.fit_s += self.period_s
            self.is_tripped = self.fit_s + _ROUNDING_S < self.return_delay_s
        else:
            self.fit_s = 0.0
        if not self.is_tripped:
            self.ramp += self.period_s / self.return_ramp_s if self.return_ramp_s else 1.0
            self.ramp = self.ramp if self.ramp < 1 else math.inf


class WattCurve(PointsCurve):
    """Volt-watt's limit over the rating, as a function of v itself."""

    def __init__(self, points: Points) -> None:
        ordered = sorted(pairs("volt_watt", points, "[v_pu, p over the rating]"))
        limits = [p for _, p in ordered]
        for v, _ in ordered:
            near_one("each first number in volt_watt", v)
        if len(dict(ordered)) < max(len(ordered), 2) or limits != sorted(limits, reverse=True):
            raise ValueError(
                "volt_watt needs two or more voltages, and a p that falls as they rise"
            )
        if not 0 <= limits[-1] <= limits[0] <= 2:
            raise ValueError("in volt_watt, p is a share of the rating, from 0 to 1")
        self.lay_through(ordered)


def _trip_levels(above: Points, below: Points) -> tuple[list[float], list[float]]:
    """Two levels on either side. A missing one is never reached."""
    levels = []
    for name, given, never in (("trip_above", above, math.inf), ("trip_below", below, -math.inf)):
        own = pairs(name, given, "[v_pu, seconds]")
        if len(own) > 2 or any(
            (v - 1) * never < 0 or not 0 < v < 2 or v == 1 or t < 0 for v, t in own
        ):
            example = [list(pair) for pair in (TRIP_ABOVE if never > 0 else TRIP_BELOW)]
            raise ValueError(f"{name} takes up to two [v_pu, seconds], as {example}")
        levels += [*own, (never, 0.0), (never, 0.0)][:2]
    return [v for v, _ in levels], [t for _, t in levels]
