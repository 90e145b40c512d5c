"""The plain loop."""

import time

from cosim.tick.controller import Controller
from cosim.tick.engines.pace import Pace
from cosim.tick.plant import Answers, Plant


def run_direct(plant: Plant, pace: Pace) -> None:
    controllers = [Controller(inverter.plan) for inverter in plant.study.inverters]
    q_mvar, p_max_mw = answers = Answers.idle(len(controllers))
    numbered = list(enumerate(controllers))
    for tick in range(plant.study.steps):
        if tick >= pace.next_look and (wait_s := pace.look(tick)):
            time.sleep(wait_s)
        v, q_min, q_max = plant.step(answers)
        for k, controller in numbered:
            if controller.due == tick:
                controller.step(tick, v[k], q_min[k], q_max[k])
                q_mvar[k], p_max_mw[k] = controller.q_mvar, controller.p_max_mw
