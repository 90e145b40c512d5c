"""The recorded traces, kept in memory or streamed to a folder."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.recording.objective import ObjectiveTrace
from cosim.results.folder import write_part
from cosim.study.prepare import Study
from cosim.tick.plant import Block

PART_VALUES = 250_000
"""Values per Parquet file, and so per trace in memory. Wide traces wait for `PART_ROWS` rows."""
PART_ROWS = 200


@dataclass
class _Buffer:
    columns: list[str]
    values: np.ndarray
    filled: int = 0
    written: int = 0


class Traces:
    def __init__(self, study: Study, folder: Path | None) -> None:
        self._study, self._folder = study, folder
        names, buses = study.timeline.names, study.record_buses
        objective = ObjectiveTrace(study)
        signals: dict[str, tuple[list[str], Callable[[Block, slice], np.ndarray]]] = {
            "v_pu": (names, lambda b, rows: b.v_pu[rows]),
            "q_mvar": (names, lambda b, rows: b.q_mvar[rows]),
            "q_max_mvar": (names, lambda b, rows: b.q_max_mvar[rows]),
            "p_mw": (names, lambda b, rows: b.p_mw[rows]),
            "v_uncontrolled_pu": (names, lambda b, rows: b.uncontrolled.inverter_v[rows]),
            "bus_v_pu": (
                [str(study.feeder.labels[k]) for k in buses],
                lambda b, rows: b.controlled.gauge_v[rows][:, buses],
            ),
            "losses_mw": (["losses_mw"], lambda b, rows: b.controlled.losses_mw[rows, None]),
            "objective": (["objective"], lambda b, rows: objective(b, rows)[:, None]),
        }
        wanted = study.scenario.record.traces
        # F costs a call per inverter and tick while q keeps moving, so then it is on request.
        default = [name for name in signals if name != "objective" or not study.varying]
        self._signals = {name: signals[name] for name in (default if wanted is None else wanted)}
        self._buffers: dict[str, _Buffer] = {}

    @property
    def names(self) -> list[str]:
        return list(self._signals)

    @property
    def planned_values(self) -> int:
        width = sum(len(columns) for columns, _ in self._signals.values())
        return width * (self._study.steps // self._study.record_every)

    def _buffer(self, name: str) -> _Buffer:
        if name not in self._buffers:
            columns = self._signals[name][0]
            rows = -(-self._study.steps // self._study.record_every)
            if self._folder:
                rows = min(rows, max(PART_ROWS, PART_VALUES // max(len(columns), 1)))
            self._buffers[name] = _Buffer(columns, np.empty((rows, len(columns))))
        return self._buffers[name]

    def add(self, block: Block) -> None:
        every = self._study.record_every
        rows = slice(-block.start % every, None, every)
        if rows.start >= len(block):
            return
        for name, (_, take) in self._signals.items():
            buffer, values = self._buffer(name), take(block, rows)
            while len(values):
                if buffer.filled == len(buffer.values):
                    self._write(name)
                count = min(len(values), len(buffer.values) - buffer.filled)
                buffer.values[buffer.filled : buffer.filled + count] = values[:count]
                buffer.filled += count
                values = values[count:]

    def _content(self, name: str) -> tuple[np.ndarray, list[str], np.ndarray]:
        buffer = self._buffer(name)
        ticks = (buffer.written + np.arange(buffer.filled)) * self._study.record_every
        return ticks * self._study.step_s, buffer.columns, buffer.values[: buffer.filled]

    def _write(self, name: str) -> None:
        assert self._folder
        buffer = self._buffer(name)
        write_part(self._folder, name, buffer.written, *self._content(name))
        buffer.written, buffer.filled = buffer.written + buffer.filled, 0

    def finish(self) -> dict[str, tuple[np.ndarray, list[str], np.ndarray]]:
        """Write what is left; or, without a folder, return (time_s, columns, values) by name."""
        if self._folder is None:
            return {name: self._content(name) for name in self._signals}
        for name in self._signals:
            self._write(name)
        self._buffers.clear()
        return {}
