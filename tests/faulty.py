"""Agents that are broken on purpose."""

import os
import random
import signal
import sys
import time
from typing import ClassVar

from agents import D1, Agent, Setpoint


class Faulty(Agent):
    def __init__(self, fault: str = "raise", at_s: float = 3):
        self.fault, self.at_s = fault, at_s

    def step(self, obs):
        if obs.time_s < self.at_s:
            return 0.01
        if self.fault == "raise":
            raise ZeroDivisionError("no gain left")
        if self.fault == "hang":
            time.sleep(600)
        if self.fault == "kill":
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        if self.fault == "exit":
            sys.exit(0)
        return {"nan": float("nan"), "inf": float("inf"), "text": "0.1", "bool": True}.get(
            self.fault
        )


class Gossip(Agent):
    """Acts on the mean of its neighbours' voltages."""

    heard: ClassVar[dict] = {}

    def step(self, obs):
        Gossip.heard[id(self)] = obs.v_pu
        return obs.clip(5 * (1 - sum(Gossip.heard.values()) / len(Gossip.heard)))


class Unseeded(Agent):
    def step(self, obs):
        return obs.clip(1e-9 * random.random())


class LateDrift(Agent):
    """Deterministic for a thousand steps."""

    def step(self, obs):
        return obs.clip(1e-9 * random.random() * (obs.time_s > 1000))


class Seeded(Agent):
    def setup(self, nameplate):
        self.random = random.Random(nameplate.seed)

    def step(self, obs):
        return obs.clip(1e-9 * self.random.random())


class Unclipped(Agent):
    def __init__(self, gain: float = 5.0):
        self.gain = gain

    def step(self, obs):
        return -self.gain * (obs.v_pu - 1.0)


class Symmetric(Agent):
    def step(self, obs):
        return max(-obs.q_max_mvar, min(obs.q_max_mvar, 5 * (1 - obs.v_pu)))


class DividesByCapacity(Agent):
    def step(self, obs):
        return obs.clip((1 - obs.v_pu) / obs.q_max_mvar)


class RemembersCapacity(Agent):
    first = None

    def step(self, obs):
        self.first = self.first or obs
        return self.first.clip(5 * (1 - obs.v_pu))


class WrongSign(D1):
    def step(self, obs):
        return obs.clip(-super().step(obs))


class Slow(Agent):
    def step(self, obs):
        time.sleep(0.002)
        return 0.0


class Curtails(Agent):
    def __init__(self, limit: float = 0.3) -> None:
        self.limit = limit

    def setup(self, nameplate):
        self.s_mva = nameplate.s_mva

    def step(self, obs):
        q = obs.clip(5 * (1 - obs.v_pu))
        return q if obs.time_s % 4 == 3 else Setpoint(q, self.limit * self.s_mva * obs.v_pu)


class SharesItsLimit(Agent):
    seen = []  # noqa: RUF012

    def step(self, obs):
        self.seen.append(obs.v_pu)
        return Setpoint(0.0, 0.4 + 1e-4 * len(self.seen))
