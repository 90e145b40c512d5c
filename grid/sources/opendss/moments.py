"""The whole circuit at a dozen times of its shapes, as OpenDSS solves it. Ours is checked by it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grid.sources.opendss.engine import Engine, phasors
from grid.sources.opendss.injections import INJECTING
from grid.sources.opendss.script import Script
from grid.sources.opendss.shapes import Shape
from grid.sources.opendss.solving import TIGHT
from grid.units import ROUNDING_S

TIMES, _MOST_EXTREMES, _FEWEST_OTHERS = 12, 20, 4
_SPREAD = (5**0.5 - 1) / 2
"""Its multiples fall evenly over a period, and between the samples."""
_OURS_TO_MOVE = ("regcontrol", "capcontrol", "invcontrol", "expcontrol")
_SWITCHED = ("line", "transformer", "autotrans", "reactor", "capacitor", "fault")


class Moment(NamedTuple):
    time_s: float
    volts: np.ndarray
    """By node. Empty if OpenDSS finds no solution."""
    kva: dict[str, complex]
    """What each element injects, by its class and name."""
    source_volts: dict[str, float]
    """Behind each source's impedance."""
    switched: dict[str, tuple[str, str]]
    """How each element stands whose switches are not as in the snapshot, and how it stood."""


def times_to_check(shapes: Sequence[Shape]) -> list[float]:
    """The highest and lowest of each shape, the first ones first, and times in between."""
    extremes = list(dict.fromkeys(time_s for shape in shapes for time_s in shape.extremes_s))
    count = max(TIMES - len(extremes), _FEWEST_OTHERS)
    others = np.arange(1, count + 1) * _SPREAD % 1 * max(shape.period_s for shape in shapes)
    times_s = np.r_[extremes[:_MOST_EXTREMES], others]
    if all(shape.period_s >= len(shape.changes_s) for shape in shapes):
        times_s = np.ceil(times_s - ROUNDING_S)  # a run's steps fall on whole seconds
    return list(np.unique(times_s).tolist())


def moments_at(
    script: Script, kind: str, times_s: Sequence[float]
) -> tuple[list[str], list[Moment]]:
    """The nodes' names, and a moment for the start and each time. Taps and capacitors are held,
    and so is the inverters' q. Protection and all other controls act.
    """
    engine = script.engine
    before = _switches(engine)
    are_off = engine.answer("get controlmode").lower() == "off"
    engine.enter_mode(kind)
    for control in _OURS_TO_MOVE:
        engine.run(f"batchedit {control}..* enabled=no")
    engine.run(TIGHT)
    moments = [Moment(0.0, np.zeros(0), {}, {}, _changed(before, _switches(engine)))]
    has_faults = any(engine.each("fault"))  # they come and go by the clock alone
    for time_s in times_s:
        for mode in ["static", *["time"] * has_faults] * (not are_off) + ["off"]:
            engine.set_time(time_s)  # a control's action can move the clock on
            engine.run(f"set controlmode={mode}")
            solved = script.solver.solve(protected=True)
        moment = Moment(time_s, np.zeros(0), {}, {}, _changed(before, _switches(engine)))
        if solved:
            moment = moment._replace(
                volts=phasors(engine.dss.Circuit.AllBusVolts()),
                kva=_injected_kva(engine),
                source_volts={name: _inner_volts(engine) for name in engine.each("vsource")},
            )
        moments.append(moment)
    return list(engine.dss.Circuit.AllNodeNames()), moments


def _injected_kva(engine: Engine) -> dict[str, complex]:
    element = engine.dss.CktElement
    return {
        f"{kind}.{name}": complex(-phasors(element.Powers()).sum())
        for kind in INJECTING
        for name in engine.each(kind)
    }


def _inner_volts(engine: Engine) -> float:
    """Of the active source's first phase: the voltage across it, less the drop within."""
    element = engine.dss.CktElement
    volts, amperes, count = (
        phasors(element.Voltages()),
        phasors(element.Currents()),
        element.NumPhases(),
    )
    y = phasors(element.YPrim()).reshape(len(volts), -1).T[:count, :count]
    return float(abs(volts[0] - volts[count] - np.linalg.solve(y, amperes[:count])[0]))


def _switches(engine: Engine) -> dict[str, str]:
    element, found = engine.dss.CktElement, {}
    for kind in _SWITCHED:
        for name in engine.each(kind):
            terminals = range(1, element.NumTerminals() + 1)
            state = "closed"
            if any(element.IsOpen(terminal, 0) for terminal in terminals):
                phases = range(1, element.NumPhases() + 1)
                count = sum(any(element.IsOpen(t, k) for t in terminals) for k in phases)
                state = "open" if count == len(phases) else f"open in {count} of its phases"
            elif kind == "capacitor" and len(states := engine.numbers("states")) > states.sum():
                state = f"closed in {states.sum():g} of its steps" if states.any() else "open"
            elif kind == "fault" and not phasors(element.YPrim()).any():
                state = "open"
            found[f"{kind}.{name}"] = state
    return found


def _changed(before: dict[str, str], now: dict[str, str]) -> dict[str, tuple[str, str]]:
    return {name: (now[name], old) for name, old in before.items() if now.get(name, old) != old}
