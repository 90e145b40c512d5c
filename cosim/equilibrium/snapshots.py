"""What the full model gives at each moment. The tangent is laid through these points."""

from typing import NamedTuple

import numpy as np

from cosim.equilibrium.sampling import by_stage
from cosim.study.prepare import Study
from grid.controls.regulation import Regulation
from grid.errors import PowerFlowError
from grid.flow.solver import AcFlow
from grid.model.capability import Offer, delivery


class Snapshots(NamedTuple):
    """A row for each moment. Its voltages are NaN if it has no solution."""

    ticks: np.ndarray
    q_mvar: np.ndarray
    inverter_v: np.ndarray
    service_v: np.ndarray

    def taken(self, rows: np.ndarray) -> "Snapshots":
        return Snapshots(*(values[rows] for values in self))


def joined(parts: list[Snapshots]) -> Snapshots:
    """In order of time, with the first of any two at one tick."""
    every = Snapshots(*map(np.concatenate, zip(*parts, strict=True)))
    return every.taken(np.unique(every.ticks, return_index=True)[1])


def at_rest(study: Study, ticks: np.ndarray, q_mvar: np.ndarray, p_max_mw: np.ndarray) -> Snapshots:
    """For the inverters' answers, with the taps and capacitors at rest."""
    timeline, readings = study.timeline, study.new_readings(len(ticks))
    flow, delivered = study.new_flow(timeline.stages[0].network), np.zeros(q_mvar.shape)
    regulation = None
    if study.is_regulated and isinstance(flow, AcFlow):
        regulation = Regulation(flow, study.feeder.controls)
    for stage, rows in by_stage(study, ticks):
        if regulation:
            regulation.enter(stage.state, stage.set_by_hand, stage.locked)
        else:
            flow.change_to(stage.network)
        s_mva, offer = timeline.conditions(stage, ticks[rows])
        for k, row in enumerate(rows):
            one = Offer(*(values[k : k + 1] for values in offer))
            p, q, *_ = delivery(timeline.capabilities(stage), one, q_mvar[row], p_max_mw[row])
            powers = timeline.terminals.with_inverters(s_mva[k : k + 1], p + 1j * q)
            own = readings[row : row + 1]
            delivered[row] = q
            try:
                if regulation:
                    regulation.come_to_rest(study.clock_s(int(ticks[row])), powers, own)
                else:
                    flow.solve(0, 1, powers, own)
            except PowerFlowError:
                own.values[:] = np.nan
    return Snapshots(ticks, delivered, readings.inverter_v, study.service_v(readings))
