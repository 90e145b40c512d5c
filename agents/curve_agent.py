"""What the paper's three laws share: a curve, a nominal voltage and the last setpoint."""

from collections.abc import Callable, Sequence

from agents.checks import near_one, positive
from agents.contract import Agent, Nameplate
from agents.curves import Curve, Droop, FunctionCurve, PointsCurve, SmoothDroop
from agents.law import Law, Rule


class CurveAgent(Agent):
    """An agent that comes to rest on ``self.curve``, so that its equilibrium can be predicted.

    ``alpha`` is in Mvar per p.u.; ``alpha_per_mva`` is multiplied by the inverter's rating.
    ``curve`` is "droop", "smooth", a `Curve` or a function of e. ``points`` are pairs of
    [v_pu, q_mvar] and stand in for all three. ``self.q_mvar`` is for the last setpoint.
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        alpha_per_mva: float | None = None,
        deadband_pu: float = 0.04,
        v_nom_pu: float = 1.0,
        curve: str | Curve | Callable[[float], float] = "droop",
        points: Sequence[Sequence[float]] | None = None,
        knee_pu: float = 0.02,
    ) -> None:
        self.v_nom_pu = near_one("v_nom_pu", v_nom_pu)
        self.q_mvar = 0.0
        self._alpha_per_mva = alpha_per_mva
        self._shape = (curve, deadband_pu, knee_pu)
        given = [x for x in (alpha, alpha_per_mva, points) if x is not None]
        if len(given) + callable(curve) != 1:
            raise ValueError(
                "give exactly one of alpha (Mvar per p.u., such as 10), alpha_per_mva, points "
                "or a curve of your own"
            )
        self.curve: Curve
        if points is not None:
            self.curve = curve_through(points, v_nom_pu)
        elif callable(curve):
            self.curve = curve if isinstance(curve, Curve) else FunctionCurve(curve)
            low, high = self.curve.q_range
            if not (self.curve.max_slope >= 0 and low <= 0 <= high):
                raise ValueError("a curve must reach q = 0 at some voltage")
        elif alpha is not None:
            self.curve = self._with_slope(alpha)
        elif alpha_per_mva is not None:
            self.curve = self._with_slope(positive("alpha_per_mva", alpha_per_mva))

    def setup(self, nameplate: Nameplate) -> None:
        if self._alpha_per_mva is not None:
            self.curve = self._with_slope(self._alpha_per_mva * nameplate.s_mva)

    def declare(self) -> Law:
        return Law(Rule.LAG, self.curve, self.v_nom_pu)

    def _with_slope(self, alpha: float) -> Curve:
        name, deadband_pu, knee_pu = self._shape
        if str(name).strip().lower() == "droop":
            return Droop(alpha, deadband_pu)
        if str(name).strip().lower() == "smooth":
            return SmoothDroop(alpha, deadband_pu, knee_pu)
        raise ValueError(f'curve must be "droop", "smooth" or "file.py:Class", not "{name}"')


def curve_through(
    points: Sequence[Sequence[float]], v_nom_pu: float, q_unit_mvar: float = 1.0
) -> PointsCurve:
    """The curve through [v_pu, q] points, whose voltages are absolute."""
    if any(len(point) != 2 for point in points):
        raise ValueError("points must be pairs of numbers, [v_pu, q]")
    return PointsCurve(
        [(near_one("each point's first number", v) - v_nom_pu, q * q_unit_mvar) for v, q in points]
    )
