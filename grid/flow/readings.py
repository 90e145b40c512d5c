"""What is read off a solved network: voltages, losses and unbalance."""

import math
from typing import NamedTuple

import numpy as np

from grid.compiling import compiled
from grid.flow.currents import along, current, squared
from grid.flow.kernel import System, injected, solve

GAUGE = np.dtype([("start", np.uint32), ("end", np.uint32), ("per_rated", float)])
"""``per_rated`` is NaN where there is no supply."""
CONTROL = np.dtype([("position", float), ("is_stuck", bool)], align=True)
"""A tap or capacitor control is stuck while it wants to go beyond its limit."""
_TURN = complex(-0.5, math.sqrt(0.75))
_TOTALS = 2


class Readings:
    """A row per tick: each gauge's voltage, each inverter's, the losses and the unbalance."""

    def __init__(self, values: np.ndarray, inverters: int, controls: np.ndarray) -> None:
        self.values, self._inverters, self.controls = values, inverters, controls

    @classmethod
    def empty(cls, rows: int, gauges: int, inverters: int, controls: int = 0) -> "Readings":
        values = np.empty((rows, gauges + inverters + _TOTALS))
        return cls(values, inverters, np.zeros((rows, controls), CONTROL))

    def __getitem__(self, rows: slice | np.ndarray) -> "Readings":
        return Readings(self.values[rows], self._inverters, self.controls[rows])

    @property
    def gauge_v(self) -> np.ndarray:
        return self.values[:, : -self._inverters - _TOTALS]

    @property
    def inverter_v(self) -> np.ndarray:
        return self.values[:, -self._inverters - _TOTALS : -_TOTALS]

    @property
    def losses_mw(self) -> np.ndarray:
        return self.values[:, -2]

    @property
    def unbalance(self) -> np.ndarray:
        """The largest ratio of negative to positive sequence voltage at any bus."""
        return self.values[:, -1]


class Meters(NamedTuple):
    gauges: np.ndarray
    first_of_inverter: np.ndarray
    triples: np.ndarray
    is_fed: np.ndarray
    """By node: whether a source feeds it. Its power into the network then comes from Y."""
    counted: np.ndarray
    """The entries whose power is added to the terminals' at the other nodes, to give the losses."""


@compiled
def _losses_mw(system: System, meters: Meters, s_mva: np.ndarray) -> float:
    v, total = system.v, 0.0
    for t, terminal in enumerate(system.terminals):
        start = terminal["start"]
        end = terminal["end"]
        own = injected(system, terminal, s_mva[t], True)
        if meters.is_fed[start] or meters.is_fed[end]:
            across = (0j if meters.is_fed[start] else v[start]) - (
                0j if meters.is_fed[end] else v[end]
            )
            total += along(across, current(own, terminal["u"]))
        elif terminal["u"] != 0:
            total += own.real
    for entry in meters.counted:
        total += along(v[entry["row"]], entry["y"] * v[entry["column"]])
    return total


@compiled
def _unbalance(v: np.ndarray, triples: np.ndarray) -> float:
    worst = 0.0
    for k in range(len(triples)):
        a, b, c = v[triples[k, 0]], v[triples[k, 1]], v[triples[k, 2]]
        one = squared(a + _TURN * b + _TURN.conjugate() * c)
        other = squared(a + _TURN.conjugate() * b + _TURN * c)
        worst = max(worst, min(one, other) / max(one, other))  # whichever way the phases turn
    return math.sqrt(worst)


@compiled
def read(system: System, meters: Meters, s_mva: np.ndarray, row: np.ndarray) -> None:
    """Fill a row of `Readings` from the system's voltages."""
    v, first = system.v, meters.first_of_inverter
    for k, gauge in enumerate(meters.gauges):
        row[k] = math.sqrt(squared(v[gauge["start"]] - v[gauge["end"]])) * gauge["per_rated"]
    for k in range(len(first) - 1):
        total = 0.0
        for terminal in system.terminals[first[k] : first[k + 1]]:
            total += math.sqrt(squared(terminal["u"])) * terminal["per_rated"] or math.nan
        row[len(meters.gauges) + k] = total / (first[k + 1] - first[k])
    row[-2] = _losses_mw(system, meters, s_mva)
    row[-1] = _unbalance(v, meters.triples)


@compiled
def solve_rows(
    system: System, meters: Meters, start: int, stop: int, s_mva: np.ndarray, values: np.ndarray
) -> int:
    """Solve and read rows in turn. Returns the first that failed, or ``stop``."""
    for row in range(start, stop):
        if not solve(system, s_mva[row], 0):
            return row
        read(system, meters, s_mva[row], values[row])
    return stop
