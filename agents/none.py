"""The baseline."""

from agents.contract import Agent, Observation


class NoControl(Agent):
    """Holds q = 0."""

    def step(self, obs: Observation) -> float:
        return 0.0
