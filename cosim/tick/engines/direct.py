"""The plain loop."""

import time

from cosim.tick.controller import Controller
from cosim.tick.engines.pace import Pace
from cosim.tick.plant import Plant


def run_direct(plant: Plant, pace: Pace) -> None:
    controllers = [Controller(inverter.plan) for inverter in plant.study.inverters]
    setpoints = [0.0] * len(controllers)
    numbered = list(enumerate(controllers))
    for tick in range(plant.study.steps):
        if tick >= pace.next_look and (wait_s := pace.look(tick)):
            time.sleep(wait_s)
        v, q_max = plant.step(setpoints)
        for k, controller in numbered:
            if controller.due == tick:
                setpoints[k] = controller.step(tick, v[k], -q_max[k], q_max[k])
