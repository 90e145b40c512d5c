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
from grid.errors import PowerFlowError
from grid.flow import kernel
from grid.flow.solver import AcFlow, Flow
from grid.model.network import Network

BLOCK_VALUES = 2**16
"""Small enough to stay in the processor's cache, unless that leaves under `BLOCK_ROWS` ticks."""
BLOCK_ROWS = 32


@dataclass
class Block:
    """Consecutive ticks of one stage, a row each. Columns are inverters or nodes."""

    start: int
    stage: Stage
    nodes: np.ndarray
    p_mw: np.ndarray
    q_max_mvar: np.ndarray
    setpoint_mvar: np.ndarray
    """Each agent's latest answer from before this tick, not yet delayed or clipped."""
    q_mvar: np.ndarray
    noise_pu: np.ndarray
    s_uncontrolled: np.ndarray
    node_v: np.ndarray
    node_v_uncontrolled: np.ndarray
    losses_mw: np.ndarray
    losses_uncontrolled_mw: np.ndarray

    def __len__(self) -> int:
        return len(self.q_mvar)

    @property
    def ticks(self) -> np.ndarray:
        return np.arange(self.start, self.start + len(self))

    @property
    def v_pu(self) -> np.ndarray:
        return self.node_v[:, self.nodes]

    @property
    def v_seen_pu(self) -> np.ndarray:
        return np.nan_to_num(self.v_pu + self.noise_pu)

    def head(self, rows: int) -> "Block":
        return replace(self, **{f.name: getattr(self, f.name)[:rows] for f in fields(self)[3:]})


class Plant:
    """Takes the agents' setpoints tick by tick, and hands finished blocks to ``sink``."""

    def __init__(self, study: Study, sink: Callable[[Block], None] | None = None) -> None:
        self.study = study
        self.tick = 0
        self._sink = sink
        self._row = self._rows = 0
        self._network: Network | None = None
        self._flows: list[Flow] = []
        self._runpp_rows: Counter[str] = Counter()
        inverters = study.inverters
        self._delays = np.array([inverter.delay for inverter in inverters])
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
        kernel.inject(row, due, block.q_max_mvar, block.nodes, block.q_mvar, self._s)
        try:
            self._solve(row, row + 1, self._s, block.node_v, block.losses_mw)
        except PowerFlowError:
            raise self._divergence() from None
        v = block.node_v[row][block.nodes]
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
            most = max(BLOCK_ROWS, BLOCK_VALUES // (stage.network.size + len(study.inverters)))
            rows = min(most, timeline.end_of(stage, study.steps) - self.tick)
        if stage.network is not self._network:
            self._runpp_rows = self.runpp_rows
            self._network = stage.network
            self._flows = [study.new_flow(stage.network) for _ in range(2)]
            self._solve = self._flows[0].solve
        s, p, q_max = timeline.conditions(stage, np.arange(self.tick, self.tick + rows), p_mw)
        nodes = timeline.nodes(stage)
        setpoint, q, noise = np.zeros((3, *p.shape))
        for k, sigma, generator in self._noise:
            noise[:, k] = sigma * generator.standard_normal(rows)
        v, v_uncontrolled = np.full((2, *s.shape), np.nan)
        losses, losses_uncontrolled = np.full((2, rows), np.nan)
        self._block = Block(
            self.tick,
            stage,
            nodes,
            p,
            q_max,
            setpoint,
            q,
            noise,
            s,
            v,
            v_uncontrolled,
            losses,
            losses_uncontrolled,
        )
        self._s = s.copy()
        self._disturbed = bool(self._noise) or bool((nodes < 0).any())
        self._rows = rows

    def flush(self) -> None:
        """Hand over the rows solved so far, with the same ticks solved without control."""
        if self._row and self._sink:
            block = self._block.head(self._row)
            self._solve_uncontrolled(block)
            with uninterrupted():
                self._row = self._rows = 0
                self._sink(block)
        self._row = self._rows = 0

    def _solve_uncontrolled(self, block: Block) -> None:
        """Once for each run of equal rows. A row without a solution stays NaN."""
        s, v, losses = block.s_uncontrolled, block.node_v_uncontrolled, block.losses_uncontrolled_mw
        fresh = np.r_[True, (s[1:] != s[:-1]).any(axis=1)]
        if not fresh.all():
            s, v, losses = s[fresh], v[fresh], losses[fresh]
        start = 0
        while start < len(s):
            with contextlib.suppress(PowerFlowError):
                self._flows[1].solve(start, len(s), s, v, losses)
            unsolved = np.flatnonzero(np.isnan(losses[start:]))
            start += unsolved[0] + 1 if len(unsolved) else len(s)
        if not fresh.all():
            repeat = np.cumsum(fresh) - 1
            block.node_v_uncontrolled[:], block.losses_uncontrolled_mw[:] = (
                v[repeat],
                losses[repeat],
            )

    @property
    def runpp_rows(self) -> Counter[str]:
        """The ticks that went to ``runpp``, by the reason."""
        if self._flows and isinstance(self._flows[0], AcFlow):
            return self._runpp_rows + self._flows[0].runpp_rows
        return self._runpp_rows

    def _divergence(self) -> RunError:
        block, row = self._block, self._row
        s = block.s_uncontrolled[row : row + 1]
        try:
            self._flows[1].solve(0, 1, s, np.empty(s.shape), np.empty(1))
        except PowerFlowError:
            net_load = -s[0, :-1].sum()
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
