"""A law with a monotone network for its curve. learned_law.py learns its weights."""

from agents import Agent, Nameplate, Observation

KNEES_PU = (0.0, 0.01, 0.02, 0.03, 0.04)
SHARE = 0.2
"""Of the way to its curve, that it goes in a step."""


class Monotone(Agent):
    """Each weight is the slope that a knee adds, on either side of 1 p.u., per MVA."""

    def __init__(self, weights: list[float]) -> None:
        self.weights, self.q_mvar = weights, 0.0

    def setup(self, nameplate: Nameplate) -> None:
        self.s_mva = nameplate.s_mva

    def step(self, obs: Observation) -> float:
        e = obs.v_pu - 1
        units = (max(-e - knee, 0) - max(e - knee, 0) for knee in KNEES_PU)
        wanted = self.s_mva * sum(w * unit for w, unit in zip(self.weights, units, strict=True))
        self.q_mvar = obs.clip(self.q_mvar + SHARE * (wanted - self.q_mvar))
        return self.q_mvar
