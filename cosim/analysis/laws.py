"""What the theory needs to know of each inverter's agent."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from agents import D1, D2, D3, Agent, Curve, CurveAgent, Droop, Ieee1547, NoControl, PointsCurve
from agents.registry import describe, find_agent
from cosim.analysis.conditions import damped_slopes
from cosim.errors import inverter_fault
from cosim.study.agent_keys import is_auto, with_gamma
from cosim.study.fleet import Inverter
from cosim.study.plan import REMOTE

_FLAT = PointsCurve([(-1, 0), (1, 0)])
_NUDGE_PU = 1e-7


@dataclass
class Law:
    kind: Literal["d1", "d2", "d3", "ieee1547", "none", "own step", "unknown"]
    """The last two are plug-ins, with a curve and without one."""
    curve: Curve = _FLAT
    v_nom_pu: float = 1.0
    gamma: float = 1.0
    auto: bool = False


def law_of(inverter: Inverter, tick: int) -> Law:
    spec = inverter.plan.spec_at(tick)
    cls: type[Agent] | None = None if spec.agent == REMOTE else find_agent(spec.agent)
    if cls is None or not issubclass(cls, CurveAgent):
        return Law("none" if cls and cls.step is NoControl.step else "unknown")
    try:
        agent = with_gamma(spec, 1.0).build(inverter.plan.nameplate)
        assert isinstance(agent, CurveAgent)
        law = Law("own step", agent.curve, agent.v_nom_pu, auto=is_auto(spec))
    except Exception as error:
        raise inverter_fault(inverter.name, None, describe(error)) from error
    if cls.step is D1.step:
        law.kind = "d1"
    elif isinstance(agent, D2) and cls.step is D2.step:
        law.kind, law.gamma = "d2", agent.gamma
    elif isinstance(agent, D3) and cls.step is D3.step:
        law.kind, law.gamma = "ieee1547" if isinstance(agent, Ieee1547) else "d3", agent.gamma
    return law


class Laws:
    """A fleet's laws under one Ω = ±q_max, as arrays."""

    def __init__(self, laws: list[Law], q_max: np.ndarray, able: np.ndarray | bool = False) -> None:
        self.each, self.q_max = laws, q_max
        self.v_nom = np.array([law.v_nom_pu for law in laws])
        self.slopes = np.array([law.curve.max_slope for law in laws])
        self.gammas = np.array([law.gamma for law in laws])
        least, most = np.array([law.curve.q_range for law in laws]).T
        self.low, self.high = np.maximum(-q_max, least), np.minimum(q_max, most)
        self.can_act = ((q_max > 0) | able) & ((most > least) | self.of_kind("unknown"))

    def of_kind(self, *kinds: str) -> np.ndarray:
        return np.array([law.kind in kinds for law in self.each])

    def wanted(self, v: np.ndarray) -> np.ndarray:
        """f(v − v_nom), not yet projected."""
        errors = np.nan_to_num(v - self.v_nom).tolist()
        return np.array([law.curve(e) for law, e in zip(self.each, errors, strict=True)])

    def target(self, v: np.ndarray) -> np.ndarray:
        return np.clip(self.wanted(v), self.low, self.high)

    def local_slopes(self, v: np.ndarray) -> np.ndarray:
        """The slope of [f] at v; at a corner, the lesser of the two."""
        left, here, right = (self.target(v + k * _NUDGE_PU) for k in (-1, 0, 1))
        return np.minimum(left - here, here - right) / _NUDGE_PU

    def cost(self, q: np.ndarray) -> float:
        return sum(law.curve.cost(x) for law, x in zip(self.each, q.tolist(), strict=True))

    def at_kink(self, q: np.ndarray) -> np.ndarray:
        """Where C has a corner at q that lies inside the range in which q can move."""
        return np.array(
            [
                any(abs(x - k) <= 1e-7 * (high - low) and low < k < high for k in law.curve.kinks)
                for law, x, low, high in zip(self.each, q, self.low, self.high, strict=True)
            ]
        )

    @cached_property
    def least_slopes(self) -> np.ndarray:
        """The flattest that each curve gets on Ω, away from its kinks. It limits D2's step."""
        slopes = self.slopes.copy()
        for k, law in enumerate(self.each):
            if not isinstance(law.curve, Droop) and self.high[k] > self.low[k]:
                samples = np.linspace(self.low[k], self.high[k], 16)
                nudge = 1e-6 * (self.high[k] - self.low[k])
                inverse = law.curve.inverse
                rise = max(
                    inverse(q) - inverse(q + nudge)
                    for q in np.clip(samples, self.low[k] + nudge, self.high[k] - 2 * nudge)
                    if not any(q <= kink <= q + nudge for kink in law.curve.kinks)
                )
                slopes[k] = min(slopes[k], nudge / rise) if rise > 0 else slopes[k]
        return slopes

    def steps(self, d2_slopes: np.ndarray) -> np.ndarray:
        """Each law's γ₃. Away from a kink, D2 is D3 with γ₃ = γ₂ / slope."""
        d2 = self.of_kind("d2") & (d2_slopes > 0)
        return np.divide(self.gammas, d2_slopes, self.gammas.copy(), where=d2)

    def weights(self) -> np.ndarray:
        """The damped slope of every inverter that can act, whether or not it does at rest."""
        d2 = self.of_kind("d2")
        slopes = np.where(d2, self.least_slopes, self.slopes) if d2.any() else self.slopes
        return np.where(self.can_act, damped_slopes(slopes, self.steps(slopes)), 0.0)
