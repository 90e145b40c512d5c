"""SimBench's rural medium-voltage grid over its whole year, at steps of one second."""

from collections.abc import Iterator

import numpy as np

import cosim
from agents import Ieee1547, Observation, Setpoint
from benchmarks.common import Figure, moving, timed
from benchmarks.design import YEAR

DAY = {"run.start": "2016-05-23 00:00", "run.duration_s": 86_400}


class NeverAtRest(Ieee1547):
    """As a plug-in, one of these makes the engine take every tick."""

    def step(self, obs: Observation) -> float | Setpoint:  # type: ignore[override]
        return super().step(obs)


def measure() -> Iterator[Figure]:
    seconds, year = timed(lambda: cosim.run(YEAR, progress=False))
    detail = (
        f"{year.summary['steps']:,} steps, {year.summary['elapsed_s']:.0f} s of it in the engine"
    )
    yield Figure("seconds for the year", seconds, detail, at_most=120)
    yield moving(year)
    skipping = cosim.run(YEAR, overrides=DAY, progress=False)
    own = [{"name": skipping.v_pu.columns[0], "control": {"agent": NeverAtRest}}]
    every = cosim.run(YEAR | {"inverter": own}, overrides=DAY, progress=False)
    gap = float(np.abs(skipping.bus_v_pu - every.bus_v_pu).max().max())
    yield Figure("p.u. from the tick-by-tick run of a day", gap, at_most=1e-8)
