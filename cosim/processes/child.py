"""What runs in an inverter's own process. Its job comes on standard input, from its parent."""

import contextlib
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from agents.registry import describe
from cosim.errors import RunError
from cosim.study.plan import Plan
from cosim.tick.controller import Controller

Answer = Callable[[Any], None]
Job = Callable[..., None]
"""It gets an `Answer`, the plan and its own arguments. A text as the answer tells of a failure."""


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when this ends
    to_parent = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what an agent prints must not mix with the answer
    job, pickled_plan, arguments = pickle.load(sys.stdin.buffer)

    def answer(value: Any) -> None:
        pickle.dump(value, to_parent)
        to_parent.flush()

    try:
        job(answer, pickle.loads(pickled_plan), *arguments)
    except Exception as error:
        answer(str(error) if isinstance(error, RunError) else describe(error))


def replay(answer: Answer, plan: Plan, observations: list[Any]) -> None:
    end_with_parent()
    controller = Controller(plan)
    answer([controller.answer(*observation) for observation in observations])


def step_agents(answer: Answer, plans: list[Plan], tick: int, last: list[Any]) -> None:
    """Several agents, tick by tick. A thread reads, so that the end of input ends even a hang."""
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        with contextlib.suppress(Exception):
            while True:
                messages.put(pickle.load(sys.stdin.buffer))
        os._exit(1)

    controllers = [Controller(plan, tick) for plan in plans]
    for controller, setpoint in zip(controllers, last, strict=True):
        controller.take_up(*setpoint)
    threading.Thread(target=read, daemon=True).start()
    while True:
        answer([(own.q_mvar, own.p_max_mw) for own in controllers])
        tick, seen = messages.get()
        for controller, observation in zip(controllers, seen, strict=True):
            if controller.due <= tick:
                controller.step(tick, *observation)


def end_with_parent() -> None:
    """Standard input closes when the parent is gone, however it went."""

    # On a descriptor of its own: Windows stalls the loading of a library while stdin is read.
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
