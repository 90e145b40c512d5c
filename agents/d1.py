"""D1, the paper's non-incremental law."""

from agents.contract import Observation
from agents.curve_agent import CurveAgent


class D1(CurveAgent):
    """Droop: q ← [f(v − v_nom)]. Settles if λmax(ĀX) < 1, and hunts on steeper slopes."""

    def step(self, obs: Observation) -> float:
        self.q_mvar = obs.clip(self.curve(obs.v_pu - self.v_nom_pu))
        return self.q_mvar
