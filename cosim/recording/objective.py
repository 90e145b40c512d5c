"""F(q(t)) along a run."""

import numpy as np

from cosim.analysis.laws import Law, law_of
from cosim.study.events import Stage
from cosim.study.prepare import Study
from cosim.tick.plant import Block
from grid.flow.linear import linear_model


class ObjectiveTrace:
    """The paper's F on the linear model, whichever model runs. NaN if a law has no curve."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._stage: Stage | None = None
        self._laws: list[Law] = []

    def __call__(self, block: Block, rows: slice) -> np.ndarray:
        if block.stage is not self._stage:
            self._stage = block.stage
            self._laws = [law_of(inverter, block.start) for inverter in self._study.inverters]
        q, s = block.q_mvar[rows], block.s_uncontrolled[rows].copy()
        if any(law.kind == "unknown" for law in self._laws):
            return np.full(len(q), np.nan)
        # ½ qᵀXq + qᵀṽ is qᵀv at half of q.
        np.add.at(s.T, block.nodes, 0.5j * q.T)
        v = linear_model(block.stage.network).solve(s)[0][:, block.nodes]
        total = np.nansum(q * (v - [law.v_nom_pu for law in self._laws]), axis=1)
        for law, column in zip(self._laws, q.T, strict=True):
            distinct, back = np.unique(column, return_inverse=True)
            total += np.array([law.curve.cost(x) for x in distinct.tolist()])[back]
        return total
