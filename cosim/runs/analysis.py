"""`analyze`: the answer before the run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cosim.analysis.answer import answer_of
from cosim.analysis.prediction import Prediction
from cosim.reporting.analysis_text import analysis_text
from cosim.scenario.loading import ScenarioLike
from cosim.study.prepare import prepare


@dataclass(frozen=True, repr=False)
class Analysis:
    """``summary`` holds the verdict and its figures. Printing it gives them in words."""

    summary: dict[str, Any]

    @property
    def equilibrium(self) -> pd.DataFrame:
        """v_pu, q_mvar and p_mw by inverter. Empty where a plug-in has no curve."""
        return pd.DataFrame(self.summary["equilibrium"] or {}, dtype=float)

    def __repr__(self) -> str:
        return analysis_text(self.summary)


def analyze(scenario: ScenarioLike, *, overrides: Mapping[str, Any] | None = None) -> Analysis:
    """Will the inverters settle or hunt, where, and what should be set instead?"""
    prediction = Prediction(prepare(scenario, overrides))
    prediction.settle_auto()
    return Analysis(answer_of(prediction, tries_plug_ins=True))
