"""The grid as a mosaik simulator."""

import math
from dataclasses import replace
from typing import Any

import mosaik_api_v3
import numpy as np

from cosim.analysis.analyze import Prediction
from cosim.controller import checked_setpoint
from cosim.errors import RunError
from cosim.plant import Plant
from cosim.scenario.loading import ScenarioLike, read_draft
from cosim.simulators.inverter import OBSERVED, creation_params
from cosim.study.prepare import prepare


class GridPort(mosaik_api_v3.Simulator):
    """The entity "Grid", with a child "Connection" for each inverter among ``members``."""

    def __init__(self) -> None:
        scales = ["load_scale", "pv_scale"]
        models = {
            "Grid": {"public": True, "params": [], "attrs": scales},
            "Connection": {"public": False, "params": [], "attrs": [*OBSERVED, "q_mvar", "p_mw"]},
        }
        super().__init__({"type": "time-based", "models": models})
        self.members: dict[str, int] = {}
        self.setpoints: list[float] = []
        self.v_pu: list[float] = []
        self.q_max_mvar: list[float] = []

    def create(self, num: int, model: str, **params: Any) -> Any:
        self._eid = "Grid"
        while self._eid in self.members:
            self._eid += "_"
        children = [{"eid": name, "type": "Connection"} for name in self.members]
        return [{"eid": self._eid, "type": "Grid", "children": children}]

    def take_setpoints(self, inputs: Any) -> None:
        for name, attrs in inputs.items():
            if "q_mvar" in attrs:
                (self.setpoints[self.members[name]],) = attrs["q_mvar"].values()

    def get_data(self, outputs: Any) -> Any:
        data = {}
        for name in outputs:
            k = self.members[name]
            limit = self.q_max_mvar[k]
            data[name] = {"v_pu": self.v_pu[k], "q_min_mvar": -limit, "q_max_mvar": limit}
        return data


class GridSimulator(GridPort):
    """A scenario's grid, profiles and events. The World's time resolution is its step.

    Each Connection's ``extra_info`` holds the parameters for its Inverter. Inputs to the Grid
    (load_scale, pv_scale) and to a Connection (p_mw) replace the scenario's values.
    """

    def init(  # type: ignore[override]
        self, sid: str, time_resolution: float = 1.0, *, scenario: ScenarioLike
    ) -> Any:
        draft = read_draft(scenario, {"run.step_s": time_resolution, "run.engine": None})
        draft.tables.setdefault("control", {"agent": "none"})
        study = prepare(draft)
        Prediction(study).settle_auto()
        self._plant = Plant(study)
        self.members = {inverter.name: k for k, inverter in enumerate(study.inverters)}
        self.setpoints = [0.0] * len(self.members)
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
                value = _one_number(values, f"{eid}.{attr}", time_s)
                if attr == "q_mvar":
                    self.setpoints[self.members[eid]] = checked_setpoint(value, eid, time_s)
                elif attr == "p_mw":
                    p_mw[self.members[eid]] = value
                elif attr in ("load_scale", "pv_scale"):
                    stage = replace(stage, **{attr: np.full_like(getattr(stage, attr), value)})
        self._plant.open_block(stage, p_mw)
        self.v_pu, self.q_max_mvar = self._plant.step(self.setpoints)
        return time + 1


def _one_number(values: dict[str, Any], what: str, time_s: float) -> float:
    try:
        (value,) = map(float, values.values())
        if math.isfinite(value):
            return value
    except (TypeError, ValueError):
        pass
    raise RunError(f"At t = {time_s:.10g} s, {what} needs one finite number and got {values}.")
