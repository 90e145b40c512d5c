"""The grid's tangent: what each inverter's q does to the voltages and the losses."""

from functools import cached_property

import numpy as np

from cosim.equilibrium.moment import Moment
from cosim.study.prepare import Study
from grid.flow.readings import Readings

NUDGE = 1e-3
"""Of the rating."""
STEEPEST = 22.0
"""The standard's steepest curve, as a share of the rating per p.u."""
LEFT_OVER, MOST_MODES = 0.4, 24
"""The strongest modes are solved for directly, until the loop gain of the others is this low."""


class Tangent:
    """The mean over a few ticks of one topology, by finite differences on the full model."""

    def __init__(self, study: Study, ticks: list[int]) -> None:
        self.s_mva = study.timeline.s_mva
        service = slice(len(study.feeder.buses.service))
        by_q = [self._differences(Moment(study, tick), 1j) for tick in ticks]
        mean = np.mean([np.c_[own.inverter_v, own.gauge_v[:, service]] for own in by_q], axis=0)
        self.of_inverters, self.of_gauges = np.hsplit(mean, [len(self.s_mva)])
        """A row for each inverter's q."""
        self.of_losses = np.array([own.losses_mw for own in by_q])
        """A row for each of the ticks."""
        by_p = self._differences(Moment(study, ticks[0]), -1).inverter_v
        self.resistance = -(by_p + by_p.T) / 2

    def _differences(self, moment: Moment, unit: complex) -> Readings:
        idle = moment.p_mw + 0j
        before, after = moment.readings(idle), moment.study.new_readings(len(idle), loading=False)
        for k, s_mva in enumerate(self.s_mva):
            nudged = idle.copy()
            nudged[k] += unit * NUDGE * s_mva
            after.values[k] = (moment.readings(nudged).values[0] - before.values[0]) / (
                NUDGE * s_mva
            )
        np.nan_to_num(after.values, copy=False)
        return after

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Two thin matrices whose product is nearly ``of_inverters``."""
        root = np.sqrt(self.s_mva)
        causes, sizes, effects = np.linalg.svd(root[:, None] * self.of_inverters * root)
        count = min(max(int((sizes * STEEPEST > LEFT_OVER).sum()), 1), MOST_MODES)
        return causes[:, :count] * sizes[:count] / root[:, None], effects[:count] / root
