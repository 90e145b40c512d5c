"""pandapower's DERController, as the settings of the static generators that it controls."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from grid.errors import InputError
from grid.model import modes
from grid.model.elements import Generator, OwnControl

_SPAN_PU = (0.5, 1.5)
"""The voltages over which a curve is taken."""
_CLASS = "class"
_SAVED = re.compile(r"(\w+)\((cosphi|q)=(.*)\)")
"""A file keeps only the text of a q_model, as QModelCosphiPQ(cosphi=-0.95)."""


def attach_der_controller(
    own: dict[str, Any], sgen: pd.DataFrame, generators: Sequence[Generator]
) -> None:
    """``generators`` begin with the rows of ``sgen``."""
    if own["element"] != "sgen":
        raise InputError(f"it controls a {own['element']}, and only an sgen can be an inverter.")
    model, indices = _model(own["q_model"]), np.ravel(own["element_index"]).tolist()
    limits_mva = np.broadcast_to(np.array(own["saturate_sn_mva"], float), len(indices))
    found = {}
    for k, index in enumerate(indices):
        generator, row = generators[sgen.index.get_loc(index)], sgen.loc[index]
        if not row.sn_mva > 0:
            raise InputError(f"{generator.name} has no sn_mva, to which its curves refer.")
        settings, mode = _function(model, k, len(indices), row)
        lacking = {
            "a PQV area": bool(own["pqv_area"]),
            "a saturate_sn_mva other than the sn_mva": abs(limits_mva[k] / row.sn_mva - 1) > 1e-9,
            "its curve before the sgen's scaling": row.scaling != 1
            and not (mode and mode.is_power_factor and len(mode.points) == 1),
        }
        found[generator] = OwnControl(
            f"the DERController ({model.get(_CLASS, 'fixed q')})",
            settings,
            var_priority := bool(own["q_prio"]),
            tuple(what for what, asked in lacking.items() if asked),
            mode=mode and mode._replace(var_priority=var_priority),
            yields=True,
        )
    for generator, control in found.items():
        generator.control = control


def _model(given: Any) -> dict[str, Any]:
    """A q_model's attributes, and its class."""
    if not isinstance(given, str):
        return {} if given is None else vars(given) | {_CLASS: type(given).__name__}
    if not (saved := _SAVED.fullmatch(given)):
        raise InputError(
            f"pandapower saves only the name of its {given}, and not the curve. Pass the network "
            "itself from Python, or give the curve as power_factor or control.points."
        )
    return {_CLASS: saved[1], "cosphi" if saved[2] == "cosphi" else "q_pu": json.loads(saved[3])}


def _function(
    model: dict[str, Any], k: int, count: int, row: pd.Series
) -> tuple[dict[str, Any], modes.Mode | None]:
    """For the k-th of the controller's elements: the settings of its agent, and its mode."""
    match model.get(_CLASS):
        case "QModelQVCurve":
            curve = vars(model["qv_curve"])
            v = np.unique(np.clip(curve["vm_points_pu"], *_SPAN_PU))
            q = np.interp(v, curve["vm_points_pu"], curve["q_points_pu"])
            return {"enabled": True, "points": np.c_[v, q].tolist()}, None
        case "QModelCosphiPCurve":
            curve = vars(model["cosphi_p_curve"])
            points = np.c_[curve["p_points_pu"], curve["cosphi_points"]]
            if len(points) > modes.MOST_POINTS or not points[:, 1].all():
                raise InputError(
                    f"its curve has over {modes.MOST_POINTS} points, or a cosphi of 0."
                )
            mode = modes.power_factor(points.tolist())._replace(base_mva=float(row.sn_mva))
        case "QModelCosphiPQ" if model["cosphi"]:
            mode = modes.power_factor(float(model["cosphi"]))
        case "QModelCosphiP":  # it takes q = p sin φ
            mode = modes.power_factor(
                math.copysign((2 - model["cosphi"] ** 2) ** -0.5, model["cosphi"])
            )
        case "QModelCosphiSn":  # it takes its cosphi for q over the rating
            mode = modes.fixed_q(float(model["cosphi"] * row.sn_mva))
        case "QModelConstQ":
            mode = modes.fixed_q(float(np.broadcast_to(model["q_pu"], count)[k] * row.sn_mva))
        case None:
            mode = modes.fixed_q(float(row.q_mvar))
        case other:
            raise InputError(f"its {other} is not modelled.")
    return {"enabled": False}, mode
