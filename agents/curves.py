"""Control curves q = f(e) in Mvar, where e = v − v_nom in p.u. (the paper's Definition 1)."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise

from agents.checks import not_negative, positive

Points = Sequence[Sequence[float]]
SPAN_PU = 0.5
"""A user's curve is examined for |e| up to here."""


class Curve(ABC):
    """A non-increasing f that reaches zero. Define ``__call__``; the rest is found numerically."""

    @abstractmethod
    def __call__(self, e_pu: float) -> float:
        """f(e) in Mvar."""

    @cached_property
    def q_range(self) -> tuple[float, float]:
        """The least and the greatest q that f asks for. Flat ends act as a narrower Ω."""
        return self(SPAN_PU), self(-SPAN_PU)

    @cached_property
    def deadband(self) -> tuple[float, float]:
        """The interval of e on which f is zero."""
        return _edge(lambda e: self(e) > 0), _edge(lambda e: self(e) >= 0)

    @cached_property
    def max_slope(self) -> float:
        """The paper's ᾱ, the greatest |f′|: a scan, then two closer looks at the steepest cell."""
        low, high, slope = -SPAN_PU, SPAN_PU, 0.0
        for cells in (4000, 40, 40):
            width = (high - low) / cells
            values = [self(low + k * width) for k in range(cells + 1)]
            falls = [a - b for a, b in pairwise(values)]
            for k, fall in enumerate(falls):
                if not fall >= -1e-12:
                    raise ValueError(
                        f"a curve must be finite and never rise, but at e = {low + k * width:.4g} "
                        f"p.u. it goes from {values[k]:.6g} to {values[k + 1]:.6g} Mvar"
                    )
            k = falls.index(max(falls))
            slope = max(slope, falls[k] / width)
            low, high = low + (k - 1) * width, low + (k + 2) * width
        return slope

    @property
    def kinks(self) -> tuple[float, ...]:
        """The values of q at which f is flat, so that f⁻¹ jumps and C has a corner."""
        low, high = self.deadband
        return (0.0,) if high - low > 1e-12 else ()

    def inverse(self, q_mvar: float) -> float:
        """f⁻¹(q). Where f is flat at q, the e nearest to zero, so that f⁻¹(0) = 0."""
        if q_mvar > 0:
            q_mvar = min(q_mvar, self.q_range[1])
            return _edge(lambda e: self(e) >= q_mvar)
        if q_mvar < 0:
            q_mvar = max(q_mvar, self.q_range[0])
            return _edge(lambda e: self(e) > q_mvar)
        low, high = self.deadband
        return min(max(0.0, low), high)

    def cost(self, q_mvar: float) -> float:
        """C(q) = −∫₀^q f⁻¹, integrated by parts so that f⁻¹ is needed once."""
        from scipy.integrate import quad

        if q_mvar == 0:
            return 0.0
        e = self.inverse(q_mvar)
        start = self.deadband[0 if q_mvar > 0 else 1]
        return float(quad(self, start, e, epsabs=1e-13, full_output=1)[0]) - q_mvar * e


def _edge(holds: Callable[[float], bool]) -> float:
    """The e up to which ``holds`` is true. Root finders stop anywhere on a flat; this does not."""
    low, high = -SPAN_PU, SPAN_PU
    for _ in range(56):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return (low + high) / 2


class FunctionCurve(Curve):
    """A plain function as a curve."""

    def __init__(self, function: Callable[[float], float]) -> None:
        self._function = function

    def __call__(self, e_pu: float) -> float:
        return self._function(e_pu)


class Droop(Curve):
    """f(e) = −α [e − δ/2]⁺ + α [−e − δ/2]⁺, with α in Mvar per p.u. and δ the full deadband."""

    def __init__(self, alpha: float, deadband_pu: float = 0.04) -> None:
        self.alpha = self.max_slope = positive("alpha", alpha)
        if not_negative("deadband_pu", deadband_pu) >= SPAN_PU:
            raise ValueError(f"deadband_pu is a width in p.u., such as 0.04, not {deadband_pu}")
        self._half = deadband_pu / 2
        self.deadband = (-self._half, self._half)
        self.q_range = (-math.inf, math.inf)

    def __call__(self, e_pu: float) -> float:
        if e_pu > self._half:
            return -self.alpha * (e_pu - self._half)
        if e_pu < -self._half:
            return -self.alpha * (e_pu + self._half)
        return 0.0

    def inverse(self, q_mvar: float) -> float:
        return -q_mvar / self.alpha - math.copysign(self._half, q_mvar) if q_mvar else 0.0

    def cost(self, q_mvar: float) -> float:
        return q_mvar**2 / (2 * self.alpha) + self._half * abs(q_mvar)


class SmoothDroop(Curve):
    """f = m asinh(droop / m) with m = α · knee: slope α at the deadband, easing off beyond it.

    Unlike tanh it never levels out, so D2 has an inverse at every q.
    """

    def __init__(self, alpha: float, deadband_pu: float = 0.04, knee_pu: float = 0.02) -> None:
        self._droop = Droop(alpha, deadband_pu)
        self._knee = positive("knee_pu", knee_pu)
        self._m = alpha * knee_pu
        self.max_slope = self._droop.max_slope
        self.deadband = self._droop.deadband

    def __call__(self, e_pu: float) -> float:
        return self._m * math.asinh(self._droop(e_pu) / self._m)

    def inverse(self, q_mvar: float) -> float:
        return self._droop.inverse(self._m * math.sinh(q_mvar / self._m))

    def cost(self, q_mvar: float) -> float:
        bend = 2 * self._m * self._knee * math.sinh(q_mvar / (2 * self._m)) ** 2
        return bend + self.deadband[1] * abs(q_mvar)


class PointsCurve(Curve):
    """Straight lines through (e_pu, q_mvar) points in any order, and flat beyond the ends."""

    def __init__(self, points: Sequence[Sequence[float]]) -> None:
        if len(points) < 2 or any(len(p) != 2 or not math.isfinite(sum(p)) for p in points):
            raise ValueError("points must be two or more pairs of numbers, [voltage, q]")
        ordered = sorted({(float(e), float(q)) for e, q in points})
        values = [q for _, q in ordered]
        if len(dict(ordered)) < len(ordered):
            raise ValueError("points has two values of q at one voltage; move one of them")
        if any(b > a for a, b in pairwise(values)):
            raise ValueError("in points, q must not rise with the voltage (positive q is injected)")
        if not values[-1] <= 0 <= values[0]:
            raise ValueError("points must reach q = 0 at some voltage")
        self.lay_through(ordered)

    def lay_through(self, ordered: list[tuple[float, float]]) -> None:
        self.points = ordered
        self._e = [e for e, _ in ordered]
        self._q = [q for _, q in ordered]
        self._slopes = [(q1 - q0) / (e1 - e0) for (e0, q0), (e1, q1) in pairwise(ordered)]
        self._pieces = [
            (*ordered[0], 0.0),
            *zip(self._e, self._q, [*self._slopes, 0.0], strict=True),
        ]
        self.max_slope = -min(self._slopes, default=0.0)
        self.q_range = (self._q[-1], self._q[0])

    def __call__(self, e_pu: float) -> float:
        e, q, slope = self._pieces[bisect_right(self._e, e_pu)]
        return q + slope * (e_pu - e)

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple(a for a, b in pairwise(self._q) if a == b)

    def inverse(self, q_mvar: float) -> float:
        if q_mvar == 0:
            return super().inverse(0.0)
        q_mvar = min(max(q_mvar, self._q[-1]), self._q[0])
        crossings = [
            self._e[k] + (q_mvar - self._q[k]) / slope
            for k, slope in enumerate(self._slopes)
            if slope and self._q[k + 1] <= q_mvar <= self._q[k]
        ]
        return (max if q_mvar > 0 else min)(crossings, default=0.0)

    def cost(self, q_mvar: float) -> float:
        low, high = sorted((0.0, q_mvar))
        cuts = sorted({low, high, *(q for q in self._q if low < q < high)})
        area = sum((b - a) * self.inverse((a + b) / 2) for a, b in pairwise(cuts))
        return -area if q_mvar > 0 else area
