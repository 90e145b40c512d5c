"""The grid as a mosaik simulator."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.analysis.prediction import Prediction
from cosim.errors import RunError, ScenarioError
from cosim.scenario.loading import ScenarioLike, read_draft
from cosim.study.prepare import prepare
from cosim.tick.controller import checked_limit, checked_setpoint
from cosim.tick.grid_port import GridPort
from cosim.tick.inverter_simulator import creation_params
from cosim.tick.plant import Answers, Plant


class GridSimulator(GridPort):
    """A scenario's grid, profiles and events. The World's time resolution is its step.

    Each Connection's ``extra_info`` holds the parameters for its Inverter. Inputs to the Grid
    (load_scale, pv_scale) and to a Connection (p_mw) replace the scenario's values.
    """

    def init(  # type: ignore[override]
        self, sid: str, time_resolution: float = 1.0, *, scenario: ScenarioLike
    ) -> Any:
        draft = read_draft(scenario, {"run.step_s": time_resolution, "run.engine": None})
        try:
            study = prepare(draft)
        except ScenarioError:  # the World's own simulators may be the only agents
            draft.tables.setdefault("control", {"agent": "none"})
            study = prepare(draft)
        Prediction(study).settle_auto()
        self._plant = Plant(study)
        self.members = {inverter.name: k for k, inverter in enumerate(study.inverters)}
        self.answers = Answers.idle(len(self.members))
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> Any:
        (grid,) = super().create(num, model)
        for child, inverter in zip(grid["children"], self._plant.study.inverters, strict=True):
            child["extra_info"] = creation_params(inverter.plan, portable=False)
        return [grid]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        study = self._plant.study
        time_s = time * study.step_s
        if time >= study.steps and (study.timeline.sources or study.scenario.event):
            raise RunError(f"The scenario ends at t = {time_s:.10g} s. Lengthen its run.steps.")
        stage, p_mw = study.timeline.stage_at(time), {}
        for eid, attrs in inputs.items():
            for attr, values in attrs.items():
                if attr == "p_max_mw":
                    limits = (checked_limit(limit, eid, time_s) for limit in values.values())
                    self.answers.p_max_mw[self.members[eid]] = min(limits)
                    continue
                value = _one_number(values, f"{eid}.{attr}", time_s)
                if attr == "q_mvar":
                    self.answers.q_mvar[self.members[eid]] = checked_setpoint(value, eid, time_s)
                elif attr == "p_mw":
                    p_mw[self.members[eid]] = value
                elif attr in ("load_scale", "pv_scale"):
                    stage = replace(stage, **{attr: np.full_like(getattr(stage, attr), value)})
        self._plant.open_block(stage, p_mw)
        self.seen = self._plant.step(self.answers)
        return time + 1


def _one_number(values: dict[str, Any], what: str, time_s: float) -> float:
    try:
        (value,) = map(float, values.values())
        if math.isfinite(value):
            return value
    except (TypeError, ValueError):
        pass
    raise RunError(f"At t = {time_s:.10g} s, {what} needs one finite number and got {values}.")
