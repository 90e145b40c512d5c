"""Grid codes, as settings of ``ieee1547``. docs/inverters.md names their sources."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

_AUSTRALIA_VOLTS = 230
_GERMAN_SMALL_MVA = 0.0046


class GridCode(NamedTuple):
    """Each asks for var priority, and for no more than the least capability at low power."""

    about: str
    settings: Callable[[float], dict[str, Any]]
    """From an inverter's rating in MVA."""


def _four_points(voltages: list[float], injected: float, absorbed: float) -> dict[str, Any]:
    points = [list(pair) for pair in zip(voltages, (injected, 0.0, 0.0, -absorbed), strict=True)]
    return {"points": points}


def _rule21(s_mva: float) -> dict[str, Any]:
    curve = _four_points([0.92, 0.967, 1.033, 1.07], 0.30, 0.30)
    return curve | {"response_time_s": 5.0, "volt_watt": True}


def _as4777_a(s_mva: float) -> dict[str, Any]:
    v1, v2, v3, v4, watt_start, watt_end = (
        v / _AUSTRALIA_VOLTS for v in (207, 220, 240, 258, 253, 260)
    )
    return _four_points([v1, v2, v3, v4], 0.44, 0.60) | {
        "q_rating": [-0.60, 0.60],
        "volt_watt": [[watt_start, 1.0], [watt_end, 0.2]],
        # Complete within 10 s: 99 % of a step takes two response times.
        "response_time_s": 5.0,
        "volt_watt_time_s": 5.0,
    }


def _vde4105(s_mva: float) -> dict[str, Any]:
    most = math.sin(math.acos(0.95 if s_mva <= _GERMAN_SMALL_MVA else 0.90))
    curve = _four_points([0.93, 0.97, 1.03, 1.07], most, most)
    return curve | {"response_time_s": math.log(10) * 10 / 3}  # three time constants in 10 s


GRID_CODES = {
    "ieee1547-a": GridCode("IEEE 1547-2018, category A", lambda s_mva: {"category": "A"}),
    "ieee1547-b": GridCode("IEEE 1547-2018, category B", lambda s_mva: {"category": "B"}),
    "rule21": GridCode("California's Rule 21, with volt-watt", _rule21),
    "as4777-a": GridCode("AS/NZS 4777.2:2020, Australia A, with volt-watt", _as4777_a),
    "vde4105": GridCode("Germany's VDE-AR-N 4105, Q(U)", _vde4105),
}
