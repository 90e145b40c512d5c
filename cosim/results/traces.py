"""The recorded traces, kept in memory or streamed to a folder."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from cosim.analysis.objective import ObjectiveTrace
from cosim.plant import Block
from cosim.results.folder import write_part
from cosim.study.prepare import Study

PART_VALUES = 500_000
"""Values per Parquet file, and so per trace in memory. Wide traces wait for `PART_ROWS` rows."""
PART_ROWS = 200


class Traces:
    def __init__(self, study: Study, folder: Path | None) -> None:
        self._study, self._folder = study, folder
        names, buses = study.timeline.names, study.record_buses
        objective = ObjectiveTrace(study)
        signals: dict[str, tuple[list[str], Callable[[Block, slice], np.ndarray]]] = {
            "v_pu": (names, lambda b, rows: b.node_v[rows][:, b.nodes]),
            "q_mvar": (names, lambda b, rows: b.q_mvar[rows]),
            "q_max_mvar": (names, lambda b, rows: b.q_max_mvar[rows]),
            "p_mw": (names, lambda b, rows: b.p_mw[rows]),
            "v_uncontrolled_pu": (names, lambda b, rows: b.node_v_uncontrolled[rows][:, b.nodes]),
            "bus_v_pu": (
                [str(study.feeder.labels[k]) for k in buses],
                lambda b, rows: b.node_v[rows][:, b.stage.network.node_of_bus[buses]],
            ),
            "losses_mw": (["losses_mw"], lambda b, rows: b.losses_mw[rows, None]),
            "objective": (["objective"], lambda b, rows: objective(b, rows)[:, None]),
        }
        wanted = study.scenario.record.traces
        # F costs a call per inverter and tick while q keeps moving, so then it is on request.
        default = [name for name in signals if name != "objective" or not study.varying]
        self._signals = {name: signals[name] for name in (default if wanted is None else wanted)}
        self._pending: dict[str, list[np.ndarray]] = {name: [] for name in self._signals}
        self._written = dict.fromkeys(self._signals, 0)

    @property
    def names(self) -> list[str]:
        return list(self._signals)

    @property
    def planned_values(self) -> int:
        width = sum(len(columns) for columns, _ in self._signals.values())
        return width * (self._study.steps // self._study.record_every)

    def add(self, block: Block) -> None:
        every = self._study.record_every
        rows = slice(-block.start % every, None, every)
        if rows.start >= len(block):
            return
        for name, (columns, take) in self._signals.items():
            self._pending[name].append(np.array(take(block, rows)))
            count = sum(map(len, self._pending[name])) if self._folder else 0
            if count >= PART_ROWS and count * len(columns) >= PART_VALUES:
                self._write(name)

    def _take(self, name: str) -> tuple[np.ndarray, list[str], np.ndarray]:
        columns = self._signals[name][0]
        values = np.concatenate([np.empty((0, len(columns))), *self._pending[name]])
        self._pending[name] = []
        rows = self._written[name] + np.arange(len(values))
        self._written[name] += len(values)
        return rows * self._study.record_every * self._study.step_s, columns, values

    def _write(self, name: str) -> None:
        assert self._folder
        first_row = self._written[name]
        write_part(self._folder, name, first_row, *self._take(name))

    def finish(self) -> dict[str, tuple[np.ndarray, list[str], np.ndarray]]:
        """Write what is left; or, without a folder, return (time_s, columns, values) by name."""
        if self._folder is None:
            return {name: self._take(name) for name in self._signals}
        for name in self._signals:
            if self._pending[name] or not self._written[name]:
                self._write(name)
        return {}
