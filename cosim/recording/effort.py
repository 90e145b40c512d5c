"""What the control cost each inverter: reactive energy, curtailment, trips and time at a limit."""

from typing import Any

import numpy as np

from cosim.study.prepare import Study
from cosim.study.settings import is_ieee1547
from cosim.tick.block import Block
from grid.model.capability import beyond_standard

HOUR_S = 3600
_AT_LIMIT = 1 - 1e-9
_ROUNDING = 1e-12
"""Of the rating."""


class Effort:
    def __init__(self, study: Study) -> None:
        inverters, self._step_s, self._s_mva = study.inverters, study.step_s, study.timeline.s_mva
        self._periods = np.array([inverter.plan.period for inverter in inverters])
        self._offsets = np.array([inverter.plan.offset for inverter in inverters])
        self._is_1547 = np.array([any(map(is_ieee1547, i.plan.phases.values())) for i in inverters])
        count = len(inverters)
        self._q, self._low_sun_q, self._available, self._curtailed = np.zeros((4, count))
        self._saturated, self._clipped, self._trips = np.zeros((3, count), int)
        self._any_saturated = 0
        self._shown = np.full((1, count), -np.inf), np.full((1, count), np.inf)
        self._was_tripped = np.zeros((1, count), bool)

    def add(self, block: Block) -> None:
        own = block.inverters
        q, low, high = own.q_mvar, own.q_min_mvar, own.q_max_mvar
        self._q += np.abs(q).sum(axis=0)
        self._available += own.p_available_mw.sum(axis=0)
        self._curtailed += (own.p_available_mw - own.p_mw).sum(axis=0)
        if self._is_1547.any():
            self._low_sun_q += beyond_standard(self._s_mva, own.p_mw, q).sum(axis=0) * self._is_1547
        saturated = ((q >= high * _AT_LIMIT) & (q > 0)) | ((q <= low * _AT_LIMIT) & (q < 0))
        self._saturated += saturated.sum(axis=0)
        self._any_saturated += int(saturated.any(axis=1).sum())

        tripped = (own.p_max_mw == 0) & (own.setpoint_mvar == 0)
        self._trips += (tripped & ~np.r_[self._was_tripped, tripped[:-1]]).sum(axis=0)
        self._was_tripped = tripped[-1:]

        slack = _ROUNDING * self._s_mva
        beyond = own.setpoint_mvar < np.r_[self._shown[0], low[:-1]] - slack
        beyond |= own.setpoint_mvar > np.r_[self._shown[1], high[:-1]] + slack
        if beyond.any():
            since = block.ticks[:, None] - 1 - self._offsets
            self._clipped += (beyond & (since >= 0) & (since % self._periods == 0)).sum(axis=0)
        self._shown = low[-1:], high[-1:]

    def by_inverter(self) -> dict[str, np.ndarray]:
        hours = self._step_s / HOUR_S
        return {
            "reactive_energy_mvarh": self._q * hours,
            "low_sun_mvarh": self._low_sun_q * hours,
            "available_mwh": self._available * hours,
            "curtailed_mwh": self._curtailed * hours,
            "trips": self._trips,
            "time_saturated_s": self._saturated * self._step_s,
            "clipped_setpoints": self._clipped,
        }

    def totals(self) -> dict[str, Any]:
        totals = {name: values.sum() for name, values in self.by_inverter().items()}
        return totals | {"time_saturated_s": self._any_saturated * self._step_s}
