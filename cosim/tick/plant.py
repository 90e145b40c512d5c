"""The grid's side of a tick, for both engines.

Ticks are taken in blocks. What does not depend on the agents is worked out for a whole block
beforehand, and what is only recorded is worked out afterwards, so little is left per tick.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from cosim.errors import RunError
from cosim.study.events import Stage
from cosim.study.prepare import Study
from cosim.tick.interrupts import uninterrupted
from grid.compiling import compiled
from grid.errors import PowerFlowError
from grid.flow.readings import Readings
from grid.flow.solver import AcFlow, Flow
from grid.model.network import Network

BLOCK_VALUES = 2**16
"""Small enough to stay in the processor's cache, unless that leaves under `BLOCK_ROWS` ticks."""
BLOCK_ROWS = 32


@dataclass
class Block:
    """Consecutive ticks of one stage, a row each. Columns are inverters, unless noted."""

    start: int
    stage: Stage
    p_mw: np.ndarray
    q_max_mvar: np.ndarray
    setpoint_mvar: np.ndarray
    """Each agent's latest answer from before this tick, not yet delayed or clipped."""
    q_mvar: np.ndarray
    noise_pu: np.ndarray
    s_uncontrolled: np.ndarray
    """By terminal."""
    controlled: Readings
    uncontrolled: Readings

    def __len__(self) -> int:
        return len(self.q_mvar)

    @property
    def ticks(self) -> np.ndarray:
        return np.arange(self.start, self.start + len(self))

    @property
    def v_pu(self) -> np.ndarray:
        return self.controlled.inverter_v

    @property
    def v_seen_pu(self) -> np.ndarray:
        return np.nan_to_num(self.v_pu + self.noise_pu)

    def part(self, rows: slice) -> "Block":
        by_row = [field.name for field in fields(self) if field.name not in ("start", "stage")]
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})


class Plant:
    """Takes the agents' setpoints tick by tick, and hands finished blocks to ``sink``."""

    def __init__(self, study: Study, sink: Callable[[Block], None] | None = None) -> None:
        self.study = study
        self.tick = 0
        self._sink = sink
        self._row = self._rows = 0
        self._network: Network | None = None
        self._flows: list[Flow] = []
        inverters = study.inverters
        self._delays = np.array([inverter.delay for inverter in inverters])
        self._first_terminal = study.timeline.terminals.first_of_inverter
        self._columns = np.arange(len(inverters))
        depth = min(int(self._delays.max()), study.steps)
        self._delays = np.minimum(self._delays, depth)
        self._in_transit = np.zeros((depth + 1, len(inverters))) if depth else None
        self._noise = [
            (k, inverter.noise_pu, np.random.default_rng(inverter.noise_seed))
            for k, inverter in enumerate(inverters)
            if inverter.noise_pu
        ]

    def step(self, setpoints: Sequence[float]) -> tuple[list[float], list[float]]:
        """Apply what falls due and solve. Returns each inverter's v and the half-width of its Ω."""
        if self._row == self._rows:
            self.open_block()
        block, row = self._block, self._row
        due = block.setpoint_mvar[row]
        due[...] = setpoints
        if (ring := self._in_transit) is not None:
            ring[self.tick % len(ring)] = due
            due = ring[(self.tick - self._delays) % len(ring), self._columns]
        _inject(row, due, block.q_max_mvar, self._first_terminal, block.q_mvar, self._s)
        try:
            self._flows[0].solve(row, row + 1, self._s, block.controlled)
        except PowerFlowError:
            raise self._divergence() from None
        v = self._v_pu[row]
        if self._disturbed:
            v = np.nan_to_num(v + block.noise_pu[row])  # a dead bus reads 0
        self._row = row + 1
        self.tick += 1
        return v.tolist(), block.q_max_mvar[row].tolist()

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
        if (network := stage.network) is not self._network:
            self._network = network
            for flow in self._flows:
                flow.change_to(network)
            self._flows = self._flows or [study.new_flow(network) for _ in range(2)]
        s, p, q_max = timeline.conditions(stage, np.arange(self.tick, self.tick + rows), p_mw)
        setpoint, q, noise = np.zeros((3, *p.shape))
        for k, sigma, generator in self._noise:
            noise[:, k] = sigma * generator.standard_normal(rows)
        self._block = Block(
            start=self.tick,
            stage=stage,
            p_mw=p,
            q_max_mvar=q_max,
            setpoint_mvar=setpoint,
            q_mvar=q,
            noise_pu=noise,
            s_uncontrolled=s,
            controlled=study.new_readings(rows),
            uncontrolled=study.new_readings(rows),
        )
        self._s, self._v_pu = s.copy(), self._block.v_pu
        self._disturbed = bool(self._noise) or not timeline.supplied(stage).all()
        self._rows = rows

    def flush(self) -> None:
        """Hand over the rows solved so far, with the same ticks solved without control."""
        if self._row and self._sink:
            block = self._block.part(slice(self._row))
            self._solve_uncontrolled(block)
            with uninterrupted():
                self._row = self._rows = 0
                self._sink(block)
        self._row = self._rows = 0

    def _solve_uncontrolled(self, block: Block) -> None:
        """Once for each run of equal rows. A row without a solution stays NaN."""
        s, readings = block.s_uncontrolled, block.uncontrolled
        fresh = np.r_[True, (s[1:] != s[:-1]).any(axis=1)]
        if not fresh.all():
            s, readings = s[fresh], readings[fresh]
        start = 0
        while start < len(s):
            with contextlib.suppress(PowerFlowError):
                self._flows[1].solve(start, len(s), s, readings)
            unsolved = np.flatnonzero(np.isnan(readings.losses_mw[start:]))
            start += unsolved[0] + 1 if len(unsolved) else len(s)
        if not fresh.all():
            block.uncontrolled.values[:] = readings.values[np.cumsum(fresh) - 1]

    @property
    def runpp_rows(self) -> Counter[str]:
        """The ticks that went to ``runpp``, by the reason."""
        flow = self._flows[0] if self._flows else None
        return flow.reference_rows if isinstance(flow, AcFlow) else Counter()

    def _divergence(self) -> RunError:
        block, row = self._block, self._row
        s = block.s_uncontrolled[row : row + 1]
        try:
            self._flows[1].solve(0, 1, s, self.study.new_readings(1))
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
                f"{block.q_mvar[row].sum():.3g} Mvar. Check the agents' sign, slope and step, "
                "and the ratings."
            )
        time_s = self.tick * self.study.step_s
        return RunError(f"The power flow found no solution at t = {time_s:.10g} s. {cause}")


@compiled
def _inject(
    row: int,
    setpoints: np.ndarray,
    q_max: np.ndarray,
    first_terminal: np.ndarray,
    q: np.ndarray,
    s: np.ndarray,
) -> None:
    """Clip a row's setpoints to Ω, note them in ``q`` and add them to the terminals' powers."""
    for k in range(len(setpoints)):
        q[row, k] = min(max(setpoints[k], -q_max[row, k]), q_max[row, k])
        for t in range(first_terminal[k], first_terminal[k + 1]):
            s[row, t] += 1j * (q[row, k] / (first_terminal[k + 1] - first_terminal[k]))
