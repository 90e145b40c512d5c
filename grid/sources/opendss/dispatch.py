"""Each Storage's power in OpenDSS's own time series, where it is dispatched, fills and empties."""

import math
from typing import NamedTuple

import numpy as np

from grid.sources.opendss.engine import Engine
from grid.sources.opendss.script import Script

_DESIRED_KW = "kWDesired"
_EVERY_STEP_UP_TO, _MOST_STEPS = 1_500, 20_000
_FINE_ENOUGH_S = 60.0
_INSTANT_S = 1e-6
_ROWS_BETWEEN_SIGNS_OF_LIFE = 16


class Dispatch(NamedTuple):
    names: list[str]
    kva: np.ndarray
    """By time and Storage."""
    offered_kw: np.ndarray
    """Likewise, before an InvControl limits it."""
    unsolved: int
    """The times at which OpenDSS or its controls did not converge."""


def dispatch_step_s(step_s: float, steps: int) -> float:
    """The run's own step, or as many of them as keep OpenDSS's series short."""
    stride = min(math.ceil(steps / _EVERY_STEP_UP_TO), _FINE_ENOUGH_S // step_s)
    return step_s * max(stride, math.ceil(steps / _MOST_STEPS))


def dispatch_times(start_s: float, span_s: float, step_s: float) -> np.ndarray:
    """From the shapes' own start, on which the charge at ``start_s`` rests."""
    lead = np.linspace(0, start_s, min(math.ceil(start_s / step_s), _MOST_STEPS), endpoint=False)
    return np.r_[lead, start_s + step_s * np.arange(math.ceil(span_s / step_s - 1e-9))]


def read_dispatch(
    script: Script, kind: str, start_s: float, span_s: float, step_s: float
) -> Dispatch:
    """With all of the script's controls. As in OpenDSS, a step's power is that at its end."""
    engine, time_s = script.engine, dispatch_times(start_s, span_s, step_s)
    script.solver.solve()
    control_mode, names = engine.answer("get controlmode"), list(engine.each("storage"))
    engine.enter_mode(kind)
    engine.run(f"set controlmode={control_mode} tolerance=1e-7 maxiterations=500")
    rows, unsolved = [], 0
    for k, length_s in enumerate(np.diff(time_s, prepend=-_INSTANT_S).tolist()):
        if k % _ROWS_BETWEEN_SIGNS_OF_LIFE == 0:
            engine.work_on(f"{script.name} at {time_s[k]:.10g} s")
        engine.set_time(time_s[k - 1] if k else 0.0)
        engine.dss.Solution.StepSize(length_s)
        unsolved += not script.solver.step()
        rows.append([powers_of(engine, name) for name in names])
    kva, offered_kw = np.moveaxis(np.array(rows, complex), 2, 0)
    return Dispatch(names, kva, offered_kw.real, unsolved)


def powers_of(engine: Engine, name: str) -> tuple[complex, float]:
    """What a Storage is set to deliver, and the kW that it would without an InvControl."""
    element = engine.dss.CktElement
    engine.dss.Circuit.SetActiveElement(f"storage.{name}")
    kva = complex(engine.number("kw"), engine.number("kvar"))
    if engine.text("state") == "idling" or not kva.real:
        return kva, kva.real
    most_kw = engine.number("kwrated") * engine.number("%kwrated") / 100
    return kva, math.copysign(min(abs(element.Variable(_DESIRED_KW)), most_kw), kva.real)
