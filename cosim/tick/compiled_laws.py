"""The agents' own methods, compiled for rows of the law table. No law is written twice.

numba is taught that a row has those methods, and that a curve's row can be called.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import lower_builtin, overload, overload_method, register_jitable

from agents import D1, D2, D3, Droop, Ieee1547, Observation, PointsCurve, SmoothDroop
from agents.d2 import subgradient
from cosim.tick import law_table as table
from grid.compiling import also_reads, compiled

_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": False}
_AGENT, _CURVE, _LINE = map(numba.from_dtype, (table.AGENT, table.CURVE, table.STRAIGHT_LINE))
_SOURCES: list[Callable[..., Any]] = [table.pack]


def _shared(function: Any) -> Any:
    _SOURCES.append(function)
    return register_jitable(**_OPTIONS)(function)


_d1, _d2, _d3, _ieee1547 = map(_shared, (D1.step, D2.step, D3.step, Ieee1547.advance))
_line, _smooth, _points = (_shared(cls.__call__) for cls in (Droop, SmoothDroop, PointsCurve))
_line_inverse, _smooth_inverse = _shared(Droop.inverse), _shared(SmoothDroop.inverse)
_shared(subgradient)
_STRAIGHT, _SMOOTH = table.STRAIGHT, table.SMOOTH


def _curve(self: Any, x: float) -> Any:
    if self.shape == _STRAIGHT:
        return _line(self._droop, x)
    return _smooth(self, x) if self.shape == _SMOOTH else _points(self, x)


def _curve_inverse(self: Any, x: float) -> Any:
    return _line_inverse(self._droop, x) if self.shape == _STRAIGHT else _smooth_inverse(self, x)


def _teach(owner: type, name: str, by_type: dict[Any, Callable[..., Any]]) -> None:
    """Give the types a method of one argument."""
    methods = {
        kind: method if method in _SOURCES else _shared(method) for kind, method in by_type.items()
    }

    @overload_method(owner, name, jit_options=_OPTIONS)
    def method_of(self, x):  # type: ignore[no-untyped-def]
        if method := methods.get(self):
            return lambda self, x: method(self, x)
        return None


_CALLS = {_CURVE: _curve, _LINE: _line}
_teach(types.Record, "__call__", _CALLS)
_teach(types.Record, "inverse", {_CURVE: _curve_inverse, _LINE: _line_inverse})
for _name in ("volt_var", "follow_voltage", "watch_voltage"):
    _teach(types.Record, _name, {_AGENT: getattr(Ieee1547, _name)})
_teach(
    types.BaseNamedTuple, "clip", {numba.typeof(Observation(0.0, 0.0, 0.0, 0.0)): Observation.clip}
)


@lower_builtin(types.Record, types.Record, types.Float)
def _call_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.compile_internal(builder, _CALLS[signature.args[0]], signature, arguments)


@overload(bisect_right, jit_options=_OPTIONS)
def _bisect_right(a, x):  # type: ignore[no-untyped-def]
    def count_up_to(a, x):  # type: ignore[no-untyped-def]
        k = 0
        while k < len(a) and a[k] <= x:
            k += 1
        return k

    return count_up_to if isinstance(a, types.NestedArray) else None


also_reads(__name__, *_SOURCES)


@compiled
def _timers(row: Any) -> float:
    beyond = row.beyond_s
    return float(beyond[0] + beyond[1] + beyond[2] + beyond[3] - row.fit_s + min(row.ramp, 2.0))


@compiled
def step_row(row: Any, obs: Observation, answer: np.ndarray) -> float:
    """Step an agent, and put its q and its limit on p into ``answer``.

    Returns how far it was from rest, as a share of its rating.
    """
    q_mvar, limit_mw, pace, others = row.q_mvar, math.inf, row.gamma, 0.0
    if row.law == table.IEEE_1547:
        watt_limit, slow_v_pu, timers = row.watt_limit, row.slow_v_pu, _timers(row)
        _ieee1547(row, obs)
        limit_mw = row.p_max_mw if row.p_max_mw < row.s_mva else math.inf
        others = abs(row.watt_limit - watt_limit) / row.watt_gamma + (_timers(row) != timers)
        if row.auto_v_ref_s:
            others += abs(row.slow_v_pu - slow_v_pu) / row.v_ref_gamma
    elif row.law == table.PSEUDO_GRADIENT:
        _d3(row, obs)
    elif row.law == table.DROOP:
        _d1(row, obs)
    elif row.law == table.SUBGRADIENT:
        _d2(row, obs)
        pace = row.gamma / row.curve.max_slope
    answer[0], answer[1] = row.q_mvar, limit_mw
    return float(abs(row.q_mvar - q_mvar) / (row.s_mva * min(pace, 1.0)) + others)
