"""The family that most local laws belong to, q ← [a q + g(v)], as it is fitted to a plug-in."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

from agents.contract import Observation
from agents.curves import Curve, PointsCurve
from agents.law import Law, Rule

LOWEST_PU, HIGHEST_PU = 0.7, 1.3
"""The voltages over which a fit is known."""
PROBED = "probed"
"""The name of a fit's law."""


class SampledCurve(PointsCurve):
    """Through so many points that its inverse and its cost are looked up."""

    @cached_property
    def kinks(self) -> tuple[float, ...]:
        return tuple(a for a, b in pairwise(self._q[1:-1]) if a == b)

    @cached_property
    def _rising(self) -> list[float]:
        return [-q for q in self._q]

    @cached_property
    def _areas(self) -> list[float]:
        """∫ f from the first point to each."""
        parts = ((e1 - e0) * (q0 + q1) / 2 for (e0, q0), (e1, q1) in pairwise(self.points))
        return [0.0, *accumulate(parts)]

    def _area(self, e_pu: float) -> float:
        k = max(bisect_right(self._e, e_pu) - 1, 0)
        return self._areas[k] + (e_pu - self._e[k]) * (self._q[k] + self(e_pu)) / 2

    def inverse(self, q_mvar: float) -> float:
        q_mvar = min(max(q_mvar, self._q[-1]), self._q[0])
        if q_mvar == 0:
            return super().inverse(0.0)
        k = (bisect_right if q_mvar > 0 else bisect_left)(self._rising, -q_mvar) - 1
        return self._e[k] + (q_mvar - self._q[k]) / self._slopes[k]

    def cost(self, q_mvar: float) -> float:
        e = self.inverse(q_mvar)
        return self._area(e) - self._area(self.inverse(0.0)) - q_mvar * e


class ScaledCurve(Curve):
    """Another curve times a positive factor."""

    def __init__(self, curve: Curve, factor: float) -> None:
        self._curve, self._factor = curve, factor
        self.deadband, self.max_slope = curve.deadband, factor * curve.max_slope
        self.q_range = (factor * curve.q_range[0], factor * curve.q_range[1])

    def __call__(self, e_pu: float) -> float:
        return self._factor * self._curve(e_pu)

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple(self._factor * q for q in self._curve.kinks)

    def inverse(self, q_mvar: float) -> float:
        return self._curve.inverse(q_mvar / self._factor)

    def cost(self, q_mvar: float) -> float:
        return self._factor * self._curve.cost(q_mvar / self._factor)


def misfit(a: float, g_mvar: float, last_mvar: float, obs: Observation, q_mvar: float) -> float:
    """From an answer to the nearest of the ways in which people write the projection on Ω.

    They project the sum alone, or first the last answer, or first the curve. All rest alike.
    """
    pushes = [g_mvar] if a == 1 else [g_mvar, (1 - a) * obs.clip(g_mvar / (1 - a))]
    q_mvar, least = obs.clip(q_mvar), math.inf
    for kept in (a * last_mvar, a * obs.clip(last_mvar)):
        for push in pushes:
            least = min(least, abs(q_mvar - obs.clip(kept + push)))
    return least


@dataclass(frozen=True)
class Fit:
    """g is ``scale`` times ``shape``, which is a function of v − v_nom."""

    a: float
    shape: Curve
    v_nom_pu: float
    tolerance_mvar: float
    """Of an answer, before it is scaled."""
    scale: float = 1.0

    def g(self, v_pu: float) -> float:
        return self.scale * self.shape(v_pu - self.v_nom_pu)

    def explains(self, last_mvar: float, obs: Observation, q_mvar: float) -> bool:
        if not LOWEST_PU <= obs.v_pu <= HIGHEST_PU:
            return True
        miss = misfit(self.a, self.g(obs.v_pu), last_mvar, obs, q_mvar)
        return miss <= self.scale * self.tolerance_mvar

    def times(self, factor: float) -> "Fit":
        return replace(self, scale=factor * self.scale)

    def law(self) -> Law:
        """With a < 1 it is D3 with γ = 1 − a on the curve g / γ. With a = 1 it is `Integral`."""
        if not self.shape.max_slope:
            return Law(Rule.IDLE, name=PROBED)
        rule, gamma = (Rule.INTEGRAL, 1.0) if self.a == 1 else (Rule.LAG, 1 - self.a)
        curve = ScaledCurve(self.shape, self.scale / gamma)
        return Law(rule, curve, self.v_nom_pu, gamma, name=PROBED)
