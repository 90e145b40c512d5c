"""The direct engine: the same ticks as under mosaik, in a plain loop."""

import time
from concurrent.futures import ThreadPoolExecutor

from cosim.tick.fleet_agents import FleetAgents
from cosim.tick.pace import Pace
from cosim.tick.plant import Plant


def run_direct(plant: Plant, pace: Pace, records_curves: bool = False) -> None:
    """With ``records_curves`` the recording calls the laws' curves, as the objective does."""
    steps = plant.study.steps
    agents = FleetAgents([inverter.plan for inverter in plant.study.inverters])
    plant.controlled.take_agents(agents)
    with ThreadPoolExecutor(1) as helper:
        # A plug-in need not be safe in threads.
        plant.helper = None if agents.in_python and records_curves else helper
        try:
            while plant.tick < steps:
                if wait_s := pace.look(plant.tick):
                    time.sleep(wait_s)
                plant.run(min(pace.next_look, steps))
        finally:
            plant.helper = None
