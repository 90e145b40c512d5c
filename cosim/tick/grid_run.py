"""One copy of the grid through a run. The plant has two: with the inverters' control, and
without.
"""

from collections import Counter

import numpy as np

from cosim.study.events import Stage
from cosim.study.prepare import Study
from grid.controls.operations import Operations
from grid.controls.regulation import Regulation
from grid.errors import PowerFlowError
from grid.flow.readings import Readings
from grid.flow.solver import AcFlow
from grid.model.controls import start_position


class GridRun:
    def __init__(self, study: Study) -> None:
        self._study, self._stage = study, study.timeline.stages[0]
        self.flow = study.new_flow(self._stage.network)
        self.regulation: Regulation | None = None
        self.operations = Operations(len(study.feeder.controls))
        if study.is_regulated:
            assert isinstance(self.flow, AcFlow)
            self.regulation = Regulation(self.flow, study.feeder.controls, self.operations)
        self._start: int | None = None
        self.clock_s = 0.0, study.step_s

    def open_block(self, tick: int, stage: Stage, readings: Readings) -> None:
        self.clock_s = self._study.clock_s(tick), self._study.step_s
        if self.regulation is None:
            readings.controls["position"] = [
                start_position(c, stage.state) for c in self._study.feeder.controls
            ]
        if stage.start == self._start:
            return
        if self.regulation:
            self.regulation.enter(stage.state, stage.set_by_hand, stage.locked)
        elif stage.state != self._stage.state:
            self.flow.change_to(stage.network)
        self._start, self._stage = stage.start, stage

    def solve(
        self, start: int, stop: int, s_mva: np.ndarray, readings: Readings, s_idle: np.ndarray
    ) -> None:
        """As `Flow.solve`. ``s_idle`` are the same rows without the inverters' control."""
        if self.regulation:
            self.regulation.solve((start, stop), self.clock_s, s_mva, readings, s_idle)
        else:
            self.flow.solve(start, stop, s_mva, readings)

    def solve_all(self, s_mva: np.ndarray, readings: Readings) -> None:
        """A block without control. A row without a solution stays NaN."""
        fresh = np.r_[True, (s_mva[1:] != s_mva[:-1]).any(axis=1)] | bool(self.regulation)
        s, own = (s_mva, readings) if fresh.all() else (s_mva[fresh], readings[fresh])
        start = 0
        while start < len(s):
            try:
                self.solve(start, len(s), s, own, s)
                break
            except PowerFlowError:
                start += int(np.isnan(own.losses_mw[start:]).argmax())
                same = (s[start:] == s[start]).all(axis=1)
                stop = start + int(np.r_[same, False].argmin())
                if self.regulation:
                    own.controls["position"][start:stop] = self.regulation.positions
                start = stop
        if own is not readings:
            readings.values[:] = own.values[np.cumsum(fresh) - 1]

    @property
    def reference_rows(self) -> Counter[str]:
        """The ticks that went to ``runpp``, by the reason."""
        return self.flow.reference_rows if isinstance(self.flow, AcFlow) else Counter()
