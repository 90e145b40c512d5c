"""Asks the engine for a `Circuit`."""

import cmath
import math
from collections.abc import Callable
from itertools import product

import numpy as np

from grid.errors import InputError
from grid.model.elements import GROUND
from grid.sources.opendss.circuit import WOUND, ByPosition, Circuit, Primitive, Tap, TapCurve
from grid.sources.opendss.engine import Engine, phasors
from grid.sources.opendss.ratings import Ratings

PASSIVE = ("line", *WOUND, "capacitor", "reactor", "fault", "gictransformer")
_SAMPLED_TAPS = (0.8, 1.25)
_KM_PER_UNIT = {
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1,
    "m": 1e-3,
    "ft": 0.0003048,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}
_TURNS = {"p": -1, "n": 1, "z": 0}
"""By the first letter of a source's sequence."""


def _check_kv(element: str, kvs: list[float]) -> None:
    if not all(0 < kv < math.inf for kv in kvs):
        raise InputError(f"{element} has no rated voltage. Give its kV.")


class CircuitReader:
    """Reading the matrices changes the engine's circuit, so it comes last."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._dss = engine, engine.dss
        self._ratings = Ratings(engine)
        self.circuit = circuit = Circuit()
        self.point_of, self.primitives = circuit.point_of, circuit.primitives
        for k, bus in enumerate(self._dss.Circuit.AllBusNames()):
            self._dss.Circuit.SetActiveBusi(k)
            circuit.base_kv[bus] = self._dss.Bus.kVBase()
            if self._dss.Bus.Coorddefined():
                circuit.coordinates[bus] = self._dss.Bus.X(), self._dss.Bus.Y()
            for node in sorted(self._dss.Bus.Nodes()):
                self.point_of[bus, int(node)] = len(self.point_of)
        self._number_nodes()

    def points(self) -> np.ndarray:
        """Of the active element, with a row for each terminal."""
        element = self._dss.CktElement
        return self._point_of_node[element.NodeRef()].reshape(element.NumTerminals(), -1)

    def _number_nodes(self) -> None:
        """OpenDSS numbers them anew whenever an element comes or goes."""
        nodes = (name.lower().rpartition(".") for name in self._dss.Circuit.YNodeOrder())
        points = [
            self.point_of.setdefault((bus, int(n)), len(self.point_of)) for bus, _, n in nodes
        ]
        self._point_of_node = np.array([GROUND, *points])

    def volts(self) -> np.ndarray:
        """Of the engine's last solution, by point."""
        volts, circuit = np.zeros(len(self.point_of), complex), self._dss.Circuit
        nodes = (name.rpartition(".") for name in circuit.AllNodeNames())
        volts[[self.point_of[bus, int(node)] for bus, _, node in nodes]] = phasors(
            circuit.AllBusVolts()
        )
        return volts

    def _matrix(self, of: Primitive | None = None) -> np.ndarray:
        if of:
            self._dss.Circuit.SetActiveElement(f"{of.kind}.{of.name}")
        pairs = np.asarray(self._dss.CktElement.YPrim())
        if len(pairs) < 2 or not np.isfinite(y := phasors(pairs)).all():
            raise InputError(
                f"OpenDSS has no usable admittance for {self._dss.CktElement.Name()}. Check its "
                "impedance, length and ratings, none of which can be 0, and its codes or geometry."
            )
        return y.reshape(math.isqrt(len(y)), -1).T

    def _primitive(self, kind: str, name: str) -> Primitive:
        phases = self._dss.CktElement.NumPhases()
        self.primitives.append(Primitive(kind, name, self.points(), phases, self._matrix()))
        if kind in ("line", *WOUND):
            self.primitives[-1].rated_amperes = self._ratings.amperes(kind, name)
        return self.primitives[-1]

    def read_elements(self, tapped_windings: dict[str, int]) -> None:
        """``tapped_windings`` are those that a control moves. Other transformers tap the second."""
        for name in self._engine.each("vsource"):
            self._read_source(self._primitive("vsource", name))
        for kind in PASSIVE:
            for name in self._engine.each(kind):
                found = self._primitive(kind, name)
                if kind == "line":
                    found.length_km, found.position = self._length_km(), float(not self._is_open())
                elif kind in WOUND:
                    self._read_windings(found, tapped_windings.get(name, 2))
                elif kind == "capacitor":
                    states = self._engine.numbers("states")
                    found.steps, found.position = len(states), states.sum() * (not self._is_open())

    def _is_open(self) -> bool:
        element = self._dss.CktElement
        return any(element.IsOpen(k + 1, 0) for k in range(element.NumTerminals()))

    def _length_km(self) -> float:
        if self._engine.flag("switch"):
            return 0.0
        return abs(self._engine.number("length")) * _KM_PER_UNIT.get(
            self._engine.text("units"), math.nan
        )

    def _read_source(self, source: Primitive) -> None:
        engine, phases = self._engine, source.phases
        _check_kv(f"vsource.{source.name}", [kv := engine.number("basekv")])
        volts = 1e3 * kv / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
        turn = _TURNS[engine.text("sequence")[0]] * 2 * math.pi / phases
        first = math.radians(engine.number("angle"))
        source.volts = np.zeros(source.points.size, complex)
        source.volts[:phases] = [cmath.rect(volts, first + k * turn) for k in range(phases)]
        source.position, source.windings = engine.number("pu"), [(kv, False)]

    def _read_windings(self, transformer: Primitive, tapped: int) -> None:
        engine = self._engine
        kvs = np.array(engine.text("kvs").strip("[], ").split(","), float).tolist()
        _check_kv(f"{transformer.kind}.{transformer.name}", kvs)
        deltas = [word.strip() == "delta" for word in engine.text("conns").strip("[], ").split(",")]
        transformer.windings = list(zip(kvs, deltas, strict=True))
        if transformer.kind == "transformer" and deltas[0] != deltas[1]:
            leads = engine.text("leadlag") in ("lead", "euro")
            transformer.delta_turn = 1 if deltas[int(kvs[0] < kvs[1])] == leads else -1
        engine.tell("edit", f"{transformer.kind}.{transformer.name}", f"wdg={tapped}")
        least, most = engine.number("mintap"), engine.number("maxtap")
        step = (most - least) / max(engine.number("numtaps"), 1)
        transformer.tap = Tap(tapped, engine.number("tap"), least, most, step)
        transformer.position = (transformer.tap.ratio - 1) / step if step else 0.0

    def _of_kind(self, *kinds: str) -> list[Primitive]:
        return [primitive for primitive in self.primitives if primitive.kind in kinds]

    def _set_taps(self, ratio_of: Callable[[Tap], float]) -> None:
        for each in self._of_kind(*WOUND):
            assert each.tap
            self._engine.tell(
                "edit",
                f"{each.kind}.{each.name}",
                f"wdg={each.tap.winding} tap={ratio_of(each.tap)}",
            )
        self._engine.rebuild()

    def sample_taps(self) -> None:
        """A matrix is A + B / t + C / t² in the tap's ratio t, so two more samples give it."""
        wound, samples = self._of_kind(*WOUND), []
        for factor in _SAMPLED_TAPS:
            self._set_taps(lambda tap: tap.ratio * factor)  # noqa: B023 (called at once)
            samples.append([self._matrix(each) - each.y for each in wound])
        weights = np.linalg.inv([[1 / t - 1, 1 / t**2 - 1] for t in _SAMPLED_TAPS])
        for each, *changes in zip(wound, *samples, strict=True):
            each.y_at = TapCurve(each, *np.tensordot(weights, changes, 1))

    def sample_capacitors(self) -> None:
        capacitors = self._of_kind("capacitor")
        samples = {each: [np.zeros_like(each.y)] for each in capacitors}
        for count in range(1, max((each.steps for each in capacitors), default=0) + 1):
            for each in capacitors:
                states = " ".join("1" if k < count else "0" for k in range(each.steps))
                self._engine.tell("close", f"capacitor.{each.name}", "1")
                self._engine.tell("edit", f"capacitor.{each.name}", f"states=[{states}]")
            self._engine.rebuild()
            for each in capacitors:
                samples[each].append(self._matrix(each))
        for each in capacitors:
            each.y_at = ByPosition(samples[each])

    def close_all_lines(self) -> bool:
        """Read the lines that are open or disabled, as an event closes them. False if none is."""
        known = {each.name: each for each in self._of_kind("line")}
        names = self._dss.Lines.AllNames() if self._dss.Lines.Count() else []
        if not (wanting := [n for n in names if n not in known or not known[n].position]):
            return False
        for commands in ([("enable", "")], [("close", "1"), ("close", "2")]):
            for (command, terminal), name in product(commands, wanting):
                self._engine.tell(command, f"line.{name}", terminal)
            self._engine.rebuild()
        self._number_nodes()
        for name in wanting:
            self._dss.Circuit.SetActiveElement(f"line.{name}")
            if name in known:
                known[name].y_at = ByPosition([known[name].y, self._matrix()])
            else:
                line = self._primitive("line", name)
                line.enabled, line.position, line.length_km = False, 0.0, self._length_km()
        return True

    def volts_without_load(self) -> np.ndarray:
        """With the taps at 1 and the sources at 1 p.u., which gives the nominal voltages."""
        self._set_taps(lambda tap: 1.0)
        self._engine.run("batchedit vsource..* pu=1")
        self._engine.run("calcvoltagebases")
        return np.nan_to_num(self.volts())
