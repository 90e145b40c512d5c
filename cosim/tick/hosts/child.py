"""What runs in an inverter's own process. Its job comes on standard input, from its parent."""

import contextlib
import os
import pickle
import queue
import signal
import socket
import sys
import threading
from typing import Any

from agents.registry import describe
from cosim.errors import RunError
from cosim.tick.controller import Controller


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when this ends
    to_parent = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what an agent prints must not mix with the answer
    pickled_plan, observations = pickle.load(sys.stdin.buffer)

    def answer(value: Any) -> None:
        with to_parent:
            pickle.dump(value, to_parent)

    try:
        plan = pickle.loads(pickled_plan)
        if isinstance(observations, dict):
            return _step_crew(plan, to_parent, **observations)
        if observations is not None:
            _end_with_parent()
            controller = Controller(plan)
            return answer([controller.answer(*observation) for observation in observations])
    except Exception as error:
        return answer(str(error) if isinstance(error, RunError) else describe(error))

    from cosim.tick.hosts.answering import answer_calls
    from cosim.tick.inverter_simulator import InverterSimulator

    _end_with_parent()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        answer(listener.getsockname()[1])
        connection, _ = listener.accept()
    answer_calls(connection, InverterSimulator(plan))


def _step_crew(plans: list[Any], to_parent: Any, tick: int, answers: list[Any]) -> None:
    """Several agents, tick by tick. A thread reads, so that the end of input ends even a hang."""
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        with contextlib.suppress(Exception):
            while True:
                messages.put(pickle.load(sys.stdin.buffer))
        os._exit(1)

    controllers = [Controller(plan, tick) for plan in plans]
    for controller, answer in zip(controllers, answers, strict=True):
        controller.take_up(*answer)
    threading.Thread(target=read, daemon=True).start()
    while True:
        pickle.dump([(own.q_mvar, own.p_max_mw) for own in controllers], to_parent)
        to_parent.flush()
        tick, seen = messages.get()
        for controller, observation in zip(controllers, seen, strict=True):
            if controller.due <= tick:
                controller.step(tick, *observation)


def _end_with_parent() -> None:
    """Standard input closes when the parent is gone, however it went."""

    # On a descriptor of its own: Windows stalls the loading of a library while stdin is read.
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
