"""The recorded traces, kept in memory or streamed to a folder."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.recording.signals import recorded_signals
from cosim.results.folder import write_part
from cosim.study.prepare import Study
from cosim.tick.block import Block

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
        self._signals = recorded_signals(study)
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
        recorded = block.part(rows)
        for name, (_, take) in self._signals.items():
            buffer, values = self._buffer(name), take(recorded)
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
