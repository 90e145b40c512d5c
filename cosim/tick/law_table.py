"""The built-in agents as rows of a table, with the attributes that their own methods use."""

import math
from typing import Any

import numpy as np

from agents import D1, D2, D3, Agent, Curve, Droop, Ieee1547, NoControl, PointsCurve, SmoothDroop
from agents.ieee1547 import WattCurve

IN_PYTHON, NO_CONTROL, DROOP, SUBGRADIENT, PSEUDO_GRADIENT, IEEE_1547 = range(6)
_LAWS: dict[type[Agent], int] = {
    NoControl: NO_CONTROL,
    D1: DROOP,
    D2: SUBGRADIENT,
    D3: PSEUDO_GRADIENT,
    Ieee1547: IEEE_1547,
}
STRAIGHT, SMOOTH, THROUGH_POINTS = range(3)
_SHAPES: dict[type, int] = {
    Droop: STRAIGHT,
    SmoothDroop: SMOOTH,
    PointsCurve: THROUGH_POINTS,
    WattCurve: THROUGH_POINTS,
}
MOST_POINTS = 10

STRAIGHT_LINE = np.dtype([("alpha", float), ("_half", float)], align=True)
CURVE = np.dtype(
    [
        ("shape", int),
        ("_droop", STRAIGHT_LINE),
        ("_m", float),
        ("max_slope", float),
        ("q_range", float, 2),
        ("deadband", float, 2),
        ("_e", float, MOST_POINTS),
        ("_pieces", float, (MOST_POINTS + 1, 3)),
    ],
    align=True,
)
_PLAIN = {
    name: (name, type(value) if type(value) is bool else float, np.shape(value))
    for name, value in vars(Ieee1547()).items()
    if isinstance(value, float | bool | list)
}
"""`Ieee1547` has every number that the other laws have."""
AGENT = np.dtype(
    [
        *((name, int) for name in ("law", "due", "period")),
        *_PLAIN.values(),
        ("curve", CURVE),
        ("watt_curve", CURVE),
    ],
    align=True,
)


def law_number(agent: Agent) -> int:
    """A subclass, a patched method or a curve of the user's own keeps an agent in Python."""
    law = _LAWS.get(type(agent), IN_PYTHON)
    curves = [value for value in vars(agent).values() if isinstance(value, Curve)]
    is_ours = all(
        type(c) in _SHAPES and len(getattr(c, "points", ())) <= MOST_POINTS for c in curves
    )
    lacks_inverse = law == SUBGRADIENT and isinstance(curves[0], PointsCurve)
    is_patched = type(agent).step is not _STEPS.get(type(agent))
    return law if is_ours and not (lacks_inverse or is_patched) else IN_PYTHON


_STEPS: dict[type, Any] = {cls: cls.step for cls in _LAWS}


def pack(agent: Agent, row: np.void) -> None:
    for name, value in vars(agent).items():
        if isinstance(value, Curve):
            _pack_curve(value, row[name])
        elif name in _PLAIN:
            row[name] = value


def unpack(row: np.void, agent: Agent) -> None:
    vars(agent).update({name: row[name].tolist() for name in _PLAIN if name in vars(agent)})


def _pack_curve(curve: Any, row: np.void) -> None:
    row["shape"], row["max_slope"] = _SHAPES[type(curve)], curve.max_slope
    if isinstance(curve, PointsCurve):
        row["_e"] = curve._e + [math.inf] * (MOST_POINTS - len(curve._e))
        row["_pieces"][: len(curve._pieces)] = curve._pieces
    else:
        line = getattr(curve, "_droop", curve)
        row["_droop"], row["_m"] = (line.alpha, line._half), getattr(curve, "_m", 0.0)
        row["q_range"], row["deadband"] = curve.q_range, curve.deadband
