"""Loads, active powers and Ω at any tick. Both engines and the analysis read them here."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.study.events import Stage
from cosim.study.findings import Findings
from cosim.study.fleet import Inverter
from grid.errors import InputError, listing
from grid.model.capability import q_limit
from grid.model.feeder import Feeder
from grid.profiles.reader import ALL
from grid.profiles.series import Profile


class Conditions(NamedTuple):
    """A row per tick: the node powers without any inverter's q, and each inverter's p and Ω."""

    s_mva: np.ndarray
    p_mw: np.ndarray
    q_max_mvar: np.ndarray


@dataclass
class _Elements:
    """Each injects p · factors[p_column] + j q · factors[q_column]. Column 0 is all ones."""

    bus: np.ndarray
    p: np.ndarray
    q: np.ndarray

    def __post_init__(self) -> None:
        self.p_column, self.q_column = np.zeros((2, len(self.bus)), int)


class Timeline:
    def __init__(
        self, feeder: Feeder, inverters: list[Inverter], stages: list[Stage], step_s: float
    ) -> None:
        self.stages, self.step_s = stages, step_s
        self.names = [inverter.name for inverter in inverters]
        self.s_mva = np.array([inverter.s_mva for inverter in inverters])
        self.sources: list[tuple[Profile, float]] = []
        self._feeder, self._inverters = feeder, inverters
        self._power_factor = np.array([inverter.min_power_factor for inverter in inverters])
        self._pv = _Elements(
            np.array([inverter.bus for inverter in inverters]),
            np.array([inverter.p_mw for inverter in inverters]),
            np.zeros(len(inverters)),
        )
        self._tables: dict[str, _Elements] = {}
        for table, sign in (("load", -1), ("storage", -1), ("sgen", 1)):
            rows = feeder.net[table]
            weight = sign * rows.scaling.to_numpy(float) * rows.in_service.to_numpy(bool)
            if table == "sgen":
                weight[[i.sgen for i in inverters if i.sgen is not None]] = 0
            p, q = (np.nan_to_num(rows[c].to_numpy(float) * weight) for c in ("p_mw", "q_mvar"))
            self._tables[table] = _Elements(feeder.bus_positions(table), p, q)
        self._width = 1
        self._cached: tuple[Stage, Any] | None = None

    def follow(
        self, kind: str, profile: Profile, offset_s: float, in_mw: bool, findings: Findings
    ) -> None:
        """Let the elements that a "pv", "load" or "simbench" profile covers follow it."""
        column = {name: self._width + k for k, name in enumerate(profile.columns)}
        self.sources.append((profile, offset_s))
        self._width += len(column)
        if kind == "simbench":
            self._follow_simbench(column)
            return
        elements = self._pv if kind == "pv" else self._tables["load"]
        names = self.names if kind == "pv" else self._feeder.element_names("load")
        columns = np.array([column.get(ALL) or column.get(name, 0) for name in names], int)
        covered = columns > 0
        if not covered.all():
            rest = listing(name for name, k in zip(names, columns, strict=True) if not k)
            findings.notes.append(f"{profile.name} has no column for {rest}, and leaves them be.")
        elements.p_column[covered] = elements.q_column[covered] = columns[covered]
        if in_mw and kind == "pv":
            elements.p[covered] = 1.0
        elif in_mw:
            on = self._feeder.net.load.in_service.to_numpy(bool)
            tan_phi = np.divide(elements.q, elements.p, np.zeros(len(on)), where=elements.p != 0)
            elements.p[covered], elements.q[covered] = -1.0 * on[covered], -(tan_phi * on)[covered]

    def _follow_simbench(self, column: dict[str, int]) -> None:
        for table, elements in self._tables.items():
            rows = self._feeder.net[table]
            for k, name in enumerate(rows.profile if "profile" in rows else ()):
                if not isinstance(name, str):
                    continue
                own = f"{table}/{name}" + ("_pload" if table == "load" else "")
                if own not in column:
                    raise InputError(f'{table} {rows.index[k]} names an unknown profile "{name}".')
                elements.p_column[k] = column[own]
                elements.q_column[k] = column.get(f"{table}/{name}_qload", 0)
        for k, inverter in enumerate(self._inverters):
            if inverter.sgen is not None:
                self._pv.p_column[k] = self._tables["sgen"].p_column[inverter.sgen]

    def stage_at(self, tick: int) -> Stage:
        return self.stages[bisect_right(self.stages, tick, key=lambda stage: stage.start) - 1]

    def end_of(self, stage: Stage, steps: int) -> int:
        return next((later.start for later in self.stages if later.start > stage.start), steps)

    def nodes(self, stage: Stage) -> np.ndarray:
        """Each inverter's node."""
        return stage.network.node_of_bus[self._pv.bus]

    def factors(self, ticks: np.ndarray) -> np.ndarray:
        rows = [profile.at(offset_s + ticks * self.step_s) for profile, offset_s in self.sources]
        return np.hstack([np.ones((len(ticks), 1)), *rows])

    def turning_ticks(self, stage: Stage, steps: int) -> list[np.ndarray]:
        """A stage's ticks on either side of a sample, where its extremes must lie.

        They come in parts that are small enough to hold a value per tick and inverter.
        """
        start, stop = stage.start, self.end_of(stage, steps)
        marked = [np.array([start, stop - 1] if self.sources else [start])]
        for profile, offset_s in self.sources:
            ticks = (profile.time_s - offset_s) / self.step_s
            ticks = ticks[(ticks > start) & (ticks < stop - 1)]
            marked += [np.floor(ticks + 1e-9), np.ceil(ticks - 1e-9)]
        ticks = np.sort(np.concatenate(marked).astype(int), kind="stable")
        ticks = ticks[np.r_[True, np.diff(ticks) > 0]]
        return np.array_split(ticks, len(ticks) * len(self.names) // 2_000_000 + 1)

    def offered(self, stage: Stage, factors: np.ndarray) -> np.ndarray:
        """Each inverter's active power, before its rating cuts it off."""
        return factors[:, self._pv.p_column] * (self._pv.p * stage.pv_scale)

    def capacity(self, stage: Stage, offered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """p and the half-width of Ω. Both are zero for a tripped inverter or on a dead bus."""
        on = stage.in_service & (self.nodes(stage) >= 0)
        p = np.clip(offered, -self.s_mva, self.s_mva) * on
        return p, q_limit(self.s_mva, p, self._power_factor) * on

    def demand(self, stage: Stage) -> Any:
        """The matrix that turns a row of factors into node powers, without the inverters."""
        if self._cached is None or self._cached[0] is not stage:
            network = stage.network
            size = network.size + 1
            entries = [(network.fixed_mva, np.zeros(size, int), np.arange(size))]
            for table, e in self._tables.items():
                scale = stage.load_scale if table == "load" else 1.0
                nodes = network.node_of_bus[e.bus] % size
                entries += [(e.p * scale, e.p_column, nodes), (1j * e.q * scale, e.q_column, nodes)]
            values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            self._cached = stage, sparse.csr_array((values, (rows, columns)), (self._width, size))
        return self._cached[1]

    def conditions(
        self, stage: Stage, ticks: np.ndarray, p_mw: dict[int, float] | None = None
    ) -> Conditions:
        """``p_mw`` overrides the active power of some inverters, by their position."""
        factors = self.factors(ticks)
        offered = self.offered(stage, factors)
        for k, value in (p_mw or {}).items():
            offered[:, k] = value
        p, q_max = self.capacity(stage, offered)
        s = self.demand(stage).T @ factors.T
        nodes, which = np.unique(self.nodes(stage), return_inverse=True)
        gather = sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
        s[nodes] += gather @ p.T
        return Conditions(np.ascontiguousarray(s.T), p, np.ascontiguousarray(q_max))
