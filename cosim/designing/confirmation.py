"""A co-simulation on the full model, tallied apart for the days that the fit saw and the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cosim.designing.unseen_days import Split
from cosim.equilibrium.sampling import excess_pu
from cosim.equilibrium.snapshots import Snapshots, joined
from cosim.recording.loading import ROUNDING_PERCENT
from cosim.recording.voltages import ROUNDING_PU
from cosim.study.means import JudgedVoltages
from cosim.study.prepare import Study
from cosim.tick.block import Block, Solved
from cosim.tick.direct_engine import run_direct
from cosim.tick.pace import Pace
from cosim.tick.plant import Plant

START_UP_S = 60.0
"""Every q starts at 0, which no setting can help. This much counts only in the totals."""
BREACHES, STRETCHES = 40, 400
"""The worst ticks that are kept, with at most one from each of so many stretches of the run."""
LONG_RUN, LONG_RUNS_REST = 1_000_000, 1e-5
"""In a run of more ticks, an agent counts as at rest within this share of its rating."""


class Totals(NamedTuple):
    """Sums over ticks."""

    ticks: Any
    outside: Any
    late_outside: Any
    """After the start-up."""
    late_excess_pu: Any
    q_mvar: Any
    curtailed_mw: Any
    losses_mw: Any
    late_overloaded: Any


class Confirmation:
    """``controlled`` and ``uncontrolled`` have a row of `Totals` for seen days, and for unseen."""

    def __init__(self, study: Study, split: Split, wanted: np.ndarray) -> None:
        """It keeps `Snapshots` at the ``wanted`` ticks."""
        self.study, self._split, self._wanted = study, split, wanted
        self.controlled, self.uncontrolled = np.zeros((2, 2, len(Totals._fields)))
        self._snapshots: list[Snapshots] = []
        self._breaches: dict[int, tuple[float, Snapshots]] = {}
        self._judges = JudgedVoltages(study), JudgedVoltages(study)
        self.highest_loading = np.zeros((2, len(study.feeder.rated)))
        """By rated branch, with control and without."""
        self.work = 0
        """The voltages that were worked out."""

    def run(self, show: Callable[[int], None]) -> "Confirmation":
        plant = Plant(self.study, self._add)
        if self.study.steps > LONG_RUN:
            plant.controlled.rest_within(LONG_RUNS_REST)
        try:
            run_direct(plant, Pace(self.study, show, lambda _: None))
        finally:
            plant.flush()
        return self

    def _late(self, edges: np.ndarray) -> np.ndarray:
        """Each row's ticks after the start-up."""
        study = self.study
        has_start_up = study.steps * study.step_s > 2 * START_UP_S
        return np.diff(edges.clip(START_UP_S / study.step_s * has_start_up))

    def _tally(self, solved: Solved, totals: np.ndarray, judge: JudgedVoltages) -> np.ndarray:
        """Returns each row's own excess, where the fit may learn from it."""
        study, own, readings = self.study, solved.inverters, solved.readings
        limits = study.scenario.limits

        def add(edges: np.ndarray, **columns: np.ndarray) -> None:
            is_unseen = self._split.is_unseen(edges[:-1])
            for name, column in columns.items():
                totals[:, Totals._fields.index(name)] += np.array([~is_unseen, is_unseen]) @ column

        edges, v = judge.add(solved.edges, study.service_v(readings))
        excess, late = np.nan_to_num(excess_pu(study, v), nan=1.0), self._late(edges)
        is_outside = excess > ROUNDING_PU
        add(
            edges,
            outside=np.diff(edges) * is_outside,
            late_outside=late * is_outside,
            late_excess_pu=late * excess * is_outside,
        )
        edges, spans, late = solved.edges, np.diff(solved.edges), self._late(solved.edges)
        highest = np.fmax.reduce(readings.loading_percent, axis=1, initial=0)
        add(
            edges,
            ticks=spans,
            late_overloaded=late * (highest > limits.loading_percent + ROUNDING_PERCENT),
            q_mvar=spans * np.abs(own.q_mvar).sum(axis=1),
            curtailed_mw=spans * (own.p_available_mw - own.p_mw).sum(axis=1),
            losses_mw=spans * np.nan_to_num(readings.losses_mw),
        )
        if limits.mean_over_s:
            excess = np.nan_to_num(excess_pu(study, study.service_v(readings)), nan=1.0)
        return np.asarray(excess * (late > 0) * self._split.is_seen(edges[:-1]))

    def _add(self, block: Block) -> None:
        solved, edges = block.controlled, block.controlled.edges
        self._tally(block.uncontrolled, self.uncontrolled, self._judges[1])
        excess = self._tally(solved, self.controlled, self._judges[0])
        for highest, own in zip(self.highest_loading, (solved, block.uncontrolled), strict=True):
            np.fmax(highest, np.fmax.reduce(own.readings.loading_percent), out=highest)
        self.work += solved.readings.gauge_v.size + solved.readings.inverter_v.size
        ticks = self._wanted[slice(*np.searchsorted(self._wanted, edges[[0, -1]]))]
        self._snapshots.append(self._at(solved, ticks))
        rows = np.flatnonzero(excess > ROUNDING_PU)
        rows = rows[np.argsort(-excess[rows], kind="stable")]
        stretches, firsts = np.unique(
            edges[rows] * STRETCHES // self.study.steps, return_index=True
        )
        for stretch, row in zip(stretches.tolist(), rows[firsts], strict=True):
            if stretch not in self._breaches or excess[row] > self._breaches[stretch][0]:
                self._breaches[stretch] = (
                    excess[row],
                    self._at(solved, edges[row + 1 : row + 2] - 1),
                )

    def _at(self, solved: Solved, ticks: np.ndarray) -> Snapshots:
        rows = np.searchsorted(solved.edges, ticks, "right") - 1
        readings = solved.readings[rows]
        v = readings.inverter_v, self.study.service_v(readings)
        return Snapshots(ticks, solved.inverters.q_mvar[rows], *v)

    @property
    def snapshots(self) -> Snapshots:
        return joined(self._snapshots)

    @property
    def breaches(self) -> list[Snapshots]:
        """The worst first."""
        worst = sorted(self._breaches.values(), key=lambda pair: -pair[0])
        return [snapshots for _, snapshots in worst[:BREACHES]]
