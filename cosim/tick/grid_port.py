"""The grid's end of mosaik's connections to the inverters."""

from typing import Any

import mosaik_api_v3

from cosim.tick.inverter_simulator import OBSERVED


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
