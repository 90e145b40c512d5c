"""F(q(t)) along a run."""

import contextlib

import numpy as np

from cosim.analysis.laws import Law, law_of
from cosim.study.events import Stage
from cosim.study.prepare import Study
from cosim.tick.plant import Block
from grid.errors import PowerFlowError
from grid.flow.linear import LinearFlow


class ObjectiveTrace:
    """The paper's F on the linear model, whichever model runs. NaN if a law has no curve."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._stage: Stage | None = None
        self._laws: list[Law] = []

    def __call__(self, block: Block, rows: slice) -> np.ndarray:
        terminals = self._study.timeline.terminals
        if block.stage is not self._stage:
            self._stage = block.stage
            self._laws = [law_of(inverter, block.start) for inverter in self._study.inverters]
            self._flow = LinearFlow(block.stage.network, terminals)
        q = block.q_mvar[rows]
        if any(law.kind == "unknown" for law in self._laws):
            return np.full(len(q), np.nan)
        # ½ qᵀXq + qᵀṽ is qᵀv at half of q.
        s = terminals.with_inverters(block.s_uncontrolled[rows], block.p_mw[rows] + 0.5j * q)
        readings = self._study.new_readings(len(q))
        with contextlib.suppress(PowerFlowError):  # F needs no positive voltage
            self._flow.solve(0, len(q), s, readings)
        v = readings.inverter_v
        total = np.nansum(q * (v - [law.v_nom_pu for law in self._laws]), axis=1)
        for law, column in zip(self._laws, q.T, strict=True):
            distinct, back = np.unique(column, return_inverse=True)
            total += np.array([law.curve.cost(x) for x in distinct.tolist()])[back]
        return total
