"""The baseline."""

from agents.contract import Agent, Observation
from agents.law import Law, Rule


class NoControl(Agent):
    """Holds q = 0."""

    def step(self, obs: Observation) -> float:
        return 0.0

    def declare(self) -> Law:
        return Law(Rule.IDLE)
