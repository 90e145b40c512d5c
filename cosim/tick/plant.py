"""The grid's side of a tick, for both engines.

Ticks are taken in blocks. What does not depend on the agents is worked out for a whole block
beforehand, and what is only recorded is worked out afterwards, so little is left per tick.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.errors import RunError
from cosim.study.events import Stage
from cosim.study.prepare import Study
from cosim.tick.block import Block, Rows
from cosim.tick.grid_run import GridRun
from cosim.tick.interrupts import uninterrupted
from grid.compiling import compiled
from grid.errors import PowerFlowError
from grid.model.capability import deliver

BLOCK_VALUES = 2**16
"""Small enough to stay in the processor's cache, unless that leaves under `BLOCK_ROWS` ticks."""
BLOCK_ROWS = 32


class Answers(NamedTuple):
    """Each agent's latest."""

    q_mvar: list[float]
    p_max_mw: list[float]

    @classmethod
    def idle(cls, count: int) -> "Answers":
        return cls([0.0] * count, [math.inf] * count)


class Seen(NamedTuple):
    """What each agent is shown."""

    v_pu: list[float]
    q_min_mvar: list[float]
    q_max_mvar: list[float]


class Plant:
    """Takes the agents' setpoints tick by tick, and hands finished blocks to ``sink``."""

    def __init__(self, study: Study, sink: Callable[[Block], None] | None = None) -> None:
        self.study = study
        self.tick = 0
        self._sink = sink
        self._row = self._rows = 0
        self.controlled, self.uncontrolled = GridRun(study), GridRun(study)
        inverters = study.inverters
        self._delays = np.array([inverter.delay for inverter in inverters])
        self._first_terminal = study.timeline.terminals.first_of_inverter
        depth = min(int(self._delays.max()), study.steps)
        self._delays = np.minimum(self._delays, depth)
        self._in_transit = np.zeros((depth + 1, len(inverters), 2))
        self._in_transit[...] = 0.0, math.inf
        self._noise = [
            (k, inverter.noise_pu, np.random.default_rng(inverter.noise_seed))
            for k, inverter in enumerate(inverters)
            if inverter.noise_pu
        ]

    def step(self, answers: Answers) -> Seen:
        """Apply what falls due, and solve."""
        if self._row == self._rows:
            self.open_block()
        block, row = self._block, self._row
        own = block.inverters
        own.setpoint_mvar[row], own.p_max_mw[row] = answers
        _apply(
            own,
            row,
            self.tick,
            self._in_transit,
            self._delays,
            self._capabilities,
            self._first_terminal,
            self._s[row],
        )
        try:
            self.controlled.solve(row, row + 1, self._s, block.controlled, block.s_uncontrolled)
        except PowerFlowError:
            raise self._divergence() from None
        v = self._v_pu[row]
        if self._disturbed:
            v = np.nan_to_num(v + block.inverters.noise_pu[row])  # a dead bus reads 0
        self._row = row + 1
        self.tick += 1
        return Seen(v.tolist(), own.q_min_mvar[row].tolist(), own.q_max_mvar[row].tolist())

    def open_block(self, stage: Stage | None = None, p_mw: dict[int, float] | None = None) -> None:
        """Start a block; of one tick if conditions from outside the scenario are given."""
        self.flush()
        study, timeline = self.study, self.study.timeline
        rows = 1
        if stage is None:
            stage = timeline.stage_at(self.tick)
            most = max(
                BLOCK_ROWS,
                BLOCK_VALUES // (len(study.feeder.buses.gauges) + len(timeline.terminals)),
            )
            rows = min(most, timeline.end_of(stage, study.steps) - self.tick)
        s, offer = timeline.conditions(stage, np.arange(self.tick, self.tick + rows), p_mw)
        own = Rows(*offer, *np.zeros((len(Rows._fields) - len(offer), *offer.p_mw.shape)))
        for k, sigma, generator in self._noise:
            own.noise_pu[:, k] = sigma * generator.standard_normal(rows)
        self._capabilities = timeline.capabilities(stage)
        self._block = Block(
            self.tick, stage, own, s, study.new_readings(rows), study.new_readings(rows)
        )
        self.controlled.open_block(self.tick, stage, self._block.controlled)
        self.uncontrolled.open_block(self.tick, stage, self._block.uncontrolled)
        self._s, self._v_pu = s.copy(), self._block.v_pu
        self._disturbed = bool(self._noise) or not timeline.supplied(stage).all()
        self._rows = rows

    def flush(self) -> None:
        """Hand over the rows solved so far, with the same ticks solved without control."""
        if self._row and self._sink:
            block = self._block.part(slice(self._row))
            self.uncontrolled.solve_all(block.s_uncontrolled, block.uncontrolled)
            with uninterrupted():
                self._row = self._rows = 0
                self._sink(block)
        self._row = self._rows = 0

    def _divergence(self) -> RunError:
        block, row = self._block, self._row
        s = block.s_uncontrolled[row : row + 1]
        try:
            self.uncontrolled.flow.solve(0, 1, s, self.study.new_readings(1))
        except PowerFlowError:
            net_load = -s.sum()
            cause = (
                f"It has none without control either: a net load of {net_load.real:.3g} MW and "
                f"{net_load.imag:.3g} Mvar is likely more than the feeder can carry. Check "
                "load_scale, pv_scale, the profiles, and units (kW for MW, ohms for p.u.)."
            )
        else:
            cause = (
                f"It has one without control, so the likely cause is the inverters' "
                f"{block.inverters.q_mvar[row].sum():.3g} Mvar. Check the agents' sign, slope and "
                f"step, "
                "and the ratings."
            )
        time_s = self.tick * self.study.step_s
        return RunError(f"The power flow found no solution at t = {time_s:.10g} s. {cause}")


@compiled
def _apply(
    own: Rows,
    row: int,
    tick: int,
    in_transit: np.ndarray,
    delays: np.ndarray,
    capabilities: np.ndarray,
    first_terminal: np.ndarray,
    s_mva: np.ndarray,
) -> None:
    """Deliver the answers that fall due: note p, q and Ω in the row, and the terminals' powers."""
    depth = len(in_transit)
    for k, capability in enumerate(capabilities):
        in_transit[tick % depth, k, 0] = own.setpoint_mvar[row, k]
        in_transit[tick % depth, k, 1] = own.p_max_mw[row, k]
        due = in_transit[(tick - delays[k]) % depth, k]
        p, q, own.q_min_mvar[row, k], own.q_max_mvar[row, k] = deliver(
            capability,
            own.p_available_mw[row, k],
            own.floor_mvar[row, k],
            own.ceiling_mvar[row, k],
            due[0],
            due[1],
        )
        own.p_mw[row, k], own.q_mvar[row, k] = p, q
        share = 1 / (first_terminal[k + 1] - first_terminal[k])
        for t in range(first_terminal[k], first_terminal[k + 1]):
            s_mva[t] = complex(p * share, q * share)
