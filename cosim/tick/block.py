"""Consecutive ticks of one stage, as the plant fills them and the recording reads them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.study.events import Stage
from grid.flow.readings import Readings


class Rows(NamedTuple):
    """A row per tick and a column per inverter."""

    p_available_mw: np.ndarray
    floor_mvar: np.ndarray
    ceiling_mvar: np.ndarray
    noise_pu: np.ndarray
    setpoint_mvar: np.ndarray
    """Each agent's latest answer from before this tick, not yet delayed or clipped."""
    p_max_mw: np.ndarray
    """Likewise."""
    p_mw: np.ndarray
    q_mvar: np.ndarray
    q_min_mvar: np.ndarray
    q_max_mvar: np.ndarray


@dataclass
class Block:
    start: int
    stage: Stage
    inverters: Rows
    s_uncontrolled: np.ndarray
    """By terminal."""
    controlled: Readings
    uncontrolled: Readings

    def __len__(self) -> int:
        return len(self.s_uncontrolled)

    @property
    def ticks(self) -> np.ndarray:
        return np.arange(self.start, self.start + len(self))

    @property
    def v_pu(self) -> np.ndarray:
        return self.controlled.inverter_v

    @property
    def v_seen_pu(self) -> np.ndarray:
        return np.nan_to_num(self.v_pu + self.inverters.noise_pu)

    def part(self, rows: slice) -> "Block":
        own = Rows(*(values[rows] for values in self.inverters))
        return Block(
            self.start,
            self.stage,
            own,
            self.s_uncontrolled[rows],
            self.controlled[rows],
            self.uncontrolled[rows],
        )
