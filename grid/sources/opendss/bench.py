"""Elements alone on a stiff bus, where each has its set power and a step takes microseconds."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from grid.sources.opendss.engine import Engine, phasors
from grid.sources.opendss.panels import Panels
from grid.sources.opendss.shapes import Axis
from grid.units import ROUNDING_S

P, Q, OFFERED = range(3)
"""An element's values. A source has only the first, which is its voltage."""
_BUS = "cosim_bench"
_AFTER_S = 0.05
"""OpenDSS gives a sample's own value until 0.036 s after its time."""
_STRAIGHT = 1e-5
"""Of an element's largest value: how far a straight line between two times may be off."""
_OFF_CENTRE = 0.382
_MOST_VALUES = 3_000_000
"""Times, by the elements, past which a slope is not followed more finely."""
_ROWS_BETWEEN_SIGNS_OF_LIFE = 256


class Bench:
    """It takes the circuit apart, so it comes last."""

    def __init__(self, engine: Engine, kind: str) -> None:
        self._engine, self._kind = engine, kind
        names = [name.lower() for name in engine.dss.Circuit.AllElementNames()]
        self._position = {name: k for k, name in enumerate(names)}
        for owner in dict.fromkeys(name.partition(".")[0] for name in names):
            engine.run(f"batchedit {owner}..* enabled=no")
        engine.run(
            f"new vsource.{_BUS} bus1={_BUS} phases=1 basekv=100 z1=[1e-11 1e-11] "
            f"frequency={engine.dss.Solution.Frequency()}"
        )

    def follow(
        self, elements: Sequence[str], panels: Mapping[str, Panels], axis: Axis
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times, and at each the elements' values in kW, kvar or volts."""
        engine = self._engine
        self._elements, self._panels = elements, panels
        for k, element in enumerate(elements):
            where = f"bus1={_BUS} phases=1 conn=wye kv=100 model=1 vminpu=0.1 vmaxpu=10"
            if element.startswith("vsource"):
                where = f"bus1={_BUS}{k} bus2={_BUS}{k}.0.0.0"
            engine.tell("edit", element, f"{where} enabled=yes")
            if engine.dss.CktElement.IsOpen(1, 0):
                engine.tell("close", element, "1")
        found = self._along_slopes(axis) if axis.is_sloped else self._in_steps(axis)
        for element in elements:
            engine.tell("disable", element)
        return found

    def _in_steps(self, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
        """At the very time of a change, OpenDSS may still have the old value, or one of its own."""
        times, rows = list[float](), list[np.ndarray]()
        gaps_s = np.diff(axis.changes_s, append=axis.period_s)
        self._start()
        for time_s, gap_s in zip(axis.changes_s.tolist(), gaps_s.tolist(), strict=True):
            for at_s, from_s in ((0, 0), (min(_AFTER_S, gap_s / 2), 2 * ROUNDING_S)):
                row = self._at(time_s + at_s)
                if not rows or (row != rows[-1]).any():
                    times.append(time_s + min(from_s, at_s))
                    rows.append(row)
        return np.array(times), np.array(rows)

    def _along_slopes(self, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
        """More times are added, down to a second apart, wherever a straight line will not do."""
        time_s = np.unique(np.r_[axis.changes_s, axis.period_s])
        values, unsure = self._over(time_s), np.arange(len(time_s) - 1)
        panels = [self._panels[element] for element in self._elements if element in self._panels]
        remembers = any(own.remembers for own in panels)
        while len(time_s) * len(self._elements) < _MOST_VALUES:
            unsure = unsure[np.floor(time_s[unsure]) + 1 < time_s[unsure + 1]]
            if not len(unsure):
                break
            start_s, stop_s = time_s[unsure], time_s[unsure + 1]
            new_s = np.round(start_s + _OFF_CENTRE * (stop_s - start_s))
            new_s = new_s.clip(np.floor(start_s) + 1, np.ceil(stop_s) - 1)
            if remembers:  # then only all of the times in turn tell
                places = unsure + 1 + np.arange(len(unsure))
                new = self._over(np.insert(time_s, unsure + 1, new_s))[places]
            else:
                new = self._over(new_s)
            share = ((new_s - start_s) / (stop_s - start_s))[:, None, None]
            line = values[unsure] + share * (values[unsure + 1] - values[unsure])
            allowed = _STRAIGHT * np.abs(values).max(axis=(0, 2))[:, None]
            is_bent = (np.abs(new - line) > allowed).any(axis=(1, 2))
            if panels:  # a cut-in can lie anywhere along a line that runs down to 0
                is_off = np.array([values[unsure], new, values[unsure + 1]])[..., P] == 0
                is_bent |= (is_off != is_off[0]).any(axis=(0, 2))
            bent = unsure[is_bent]
            time_s = np.insert(time_s, bent + 1, new_s[is_bent])
            values = np.insert(values, bent + 1, new[is_bent], axis=0)
            unsure = ((bent + np.arange(len(bent)))[:, None] + [0, 1]).ravel()
        return time_s, values

    def _over(self, time_s: np.ndarray) -> np.ndarray:
        self._start()
        return np.array([self._at(own) for own in time_s.tolist()])

    def _start(self) -> None:
        """From the snapshot, as OpenDSS's own series does."""
        engine, self._rows = self._engine, 0
        for mode in ("snapshot", self._kind):
            engine.enter_mode(mode)
            engine.run("set controlmode=off loadmodel=powerflow algorithm=normal tolerance=1e-6")
            if mode == "snapshot":
                engine.run("solve")
        self._positions = np.array([self._position[element] for element in self._elements])
        self._special = [
            (k, element)
            for k, element in enumerate(self._elements)
            if element in self._panels or element.startswith("vsource")
        ]

    def _at(self, time_s: float) -> np.ndarray:
        engine, dss = self._engine, self._engine.dss
        if self._rows % _ROWS_BETWEEN_SIGNS_OF_LIFE == 0:
            engine.work_on(f"{engine.place.partition(' at ')[0]} at {time_s:.10g} s")
        self._rows += 1
        engine.set_time(time_s)
        dss.Solution.Solve()
        kva = -phasors(dss.Circuit.AllElementLosses())[self._positions]
        row = np.empty((len(kva), 3), np.float64)
        row[:, P], row[:, Q], row[:, OFFERED] = kva.real, kva.imag, kva.real
        for k, element in self._special:
            dss.Circuit.SetActiveElement(element)
            if panels := self._panels.get(element):
                row[k, OFFERED] = min(panels.uncapped_kw(engine, row[k, P]), panels.most_kw)
            else:
                row[k] = math.hypot(*dss.CktElement.Voltages()[:2])
        return _rounded(row)


def _rounded(row: np.ndarray) -> np.ndarray:
    """To eleven digits of each element's size, so that the same power gives the same number."""
    unit = np.ldexp(1.0, np.frexp(np.abs(row).max(axis=1, keepdims=True))[1] - 36)
    return np.asarray(np.round(row / unit) * unit)
