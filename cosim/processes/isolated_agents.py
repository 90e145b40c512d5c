"""A fleet whose plug-ins run in one child process, so that a trial can give up on them."""

import pickle
import threading
from collections.abc import Sequence
from typing import Any, Self

import cloudpickle
import numpy as np

from cosim.errors import RunError
from cosim.processes.child import step_agents
from cosim.processes.children import START_TIMEOUT_S, Children
from cosim.study.plan import Plan
from cosim.tick.fleet_agents import FleetAgents

LONGEST_S = 15.0
"""For all of its steps together."""


class IsolatedAgents(FleetAgents):
    def __init__(self, plans: Sequence[Plan], tick: int, timeout_s: float) -> None:
        super().__init__(plans, tick)
        self._apart = [k for k, _ in self.in_python]
        self._timeout_s = min(timeout_s, LONGEST_S)
        self._children = Children()
        try:
            self._plans = cloudpickle.dumps([plans[k] for k in self._apart])
        except Exception as error:
            raise RunError(f"An agent cannot be sent to a process ({error}).") from error

    def __enter__(self) -> Self:
        try:
            self._child = self._children.start("trial")
        except OSError as error:
            raise RunError(f"No process could be started ({error}).") from error
        self._deadline = threading.Timer(self._timeout_s, self._child.kill)
        return self

    def __exit__(self, *_: object) -> None:
        self._deadline.cancel()
        self._children.__exit__(RunError)
        assert self._child.stdout
        self._child.stdout.close()

    def _ask(self, message: Any) -> Any:
        assert self._child.stdin and self._child.stdout
        try:
            self._child.stdin.write(pickle.dumps(message))
            self._child.stdin.flush()
            answer = pickle.load(self._child.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            late = self._deadline.finished.wait(0.1)
            what = f"took over {self._timeout_s:g} s" if late else "ended their process"
            raise RunError(f"The plug-ins {what}.") from None
        if isinstance(answer, str):
            raise RunError(answer)
        return answer

    def take_up(self, answers: np.ndarray) -> None:
        super().take_up(answers)
        starting = threading.Timer(START_TIMEOUT_S, self._child.kill)
        starting.start()
        try:
            self._ask((step_agents, self._plans, (self._tick, answers[self._apart].tolist())))
        finally:
            starting.cancel()
        self._deadline.start()

    def step_in_python(
        self, tick: int, v_pu: list[float], q_min: list[float], q_max: list[float]
    ) -> None:
        seen = [(v_pu[k], q_min[k], q_max[k]) for k in self._apart]
        self.answers[self._apart] = np.reshape(self._ask((tick, seen)), (-1, 2))

    def says_rest(self) -> bool:
        return False
