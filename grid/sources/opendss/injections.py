"""A circuit's loads, generators, storage and PV systems, as its snapshot leaves them."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from grid.errors import InputError
from grid.model.elements import GROUND, Cap, Element, Generator, QLimits, Terminal
from grid.model.voltage_law import CONSTANT_POWER
from grid.sources.opendss import laws
from grid.sources.opendss.dispatch import powers_of
from grid.sources.opendss.engine import Engine, phasors
from grid.sources.opendss.inverter_controls import controls_by_element
from grid.sources.opendss.matrices import CircuitReader
from grid.sources.opendss.panels import Panels
from grid.sources.opendss.xy_curves import xy_curve

E = TypeVar("E", bound=Element)
_NOT_MODELLED = ("indmach012", "vccs", "upfc", "vsconverter", "gicline", "gicsource")
INJECTING = ("storage", *_NOT_MODELLED, "isource", "pvsystem", "generator", "load")
_GENERATOR_MODELS = {
    laws.HOLDING_GENERATOR: "holds a voltage",
    laws.LIMITED_GENERATOR: "limits its current",
}
_ANY_POWER_MW = 1e-12
_ADMITTANCE_LOADS = 2
"""OpenDSS's number for "set loadmodel=admittance"."""


@dataclass
class Injections:
    """A terminal's ``rated_pu`` is in volts until `on_bases` has the bases."""

    loads: list[Element] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    others: list[Element] = field(default_factory=list)
    by_name: dict[str, Element] = field(default_factory=dict)
    """All of them, by OpenDSS's class and name."""
    jumping: list[str] = field(default_factory=list)
    held: list[str] = field(default_factory=list)
    """Words on each element that stays at its snapshot's power, for want of a model."""

    @property
    def everything(self) -> list[Element]:
        return [*self.loads, *self.generators, *self.others]

    def on_bases(self, base_volts: np.ndarray, bus_of_point: np.ndarray) -> None:
        for element in self.everything:
            element.terminals = [
                t._replace(rated_pu=t.rated_pu / base_volts[t.start]) for t in element.terminals
            ]
            element.bus = int(bus_of_point[element.terminals[0].start]) if element.terminals else 0


class InjectionReader:
    def __init__(self, engine: Engine, circuit: CircuitReader, is_solved: bool) -> None:
        self._engine, self._dss, self._circuit = engine, engine.dss, circuit
        self._is_solved = is_solved
        self.found = found = Injections()
        self._controlled = controls_by_element(engine)
        stores = self._all("storage", self._storage)
        found.others += [store for store in stores if not isinstance(store, Generator)]
        for kind in _NOT_MODELLED:
            found.others += self._all(kind, partial(self._held, kind))
        found.others += self._all("isource", self._current_source)
        found.generators += self._all("pvsystem", self._pv_system)
        found.generators += self._all("generator", self._generator)
        for store in (store for store in stores if isinstance(store, Generator)):
            is_taken = any(generator.name == store.name for generator in found.generators)
            store.name = "storage." * is_taken + store.name
            found.generators.append(store)
        self._growth = self._growth_by_load()
        found.loads += self._all("load", self._load)

    def _all(self, kind: str, read: Callable[[str], E]) -> list[E]:
        found = {f"{kind}.{name}": read(name) for name in self._engine.each(kind)}
        self.found.by_name |= found
        return list(found.values())

    def _terminals(self, s_kva: complex, law: laws.VoltageLaw) -> list[Terminal]:
        """Of the active element, whose phases share the power evenly."""
        element, engine = self._dss.CktElement, self._engine
        points, phases = self._circuit.points()[0].tolist(), element.NumPhases()
        is_delta = engine.text("conn") == "delta"
        volts = (
            1e3 * engine.number("kv") / (math.sqrt(3) if phases in (2, 3) and not is_delta else 1)
        )
        if not volts > 0:
            raise InputError(f"{element.Name()} has no rated voltage. Give its kV.")
        if abs(pf := engine.number("pf")) > 1:
            raise InputError(
                f"{element.Name()} has pf={pf:g}, but a power factor lies between -1 and 1. "
                f"For {abs(pf):g} %, write pf={pf / 100:g}."
            )
        ends = [
            (points[k], points[(k + 1) % len(points) if is_delta else -1]) for k in range(phases)
        ]
        s_mva = 1e-3 * s_kva / phases * (not element.IsOpen(1, 0))
        return [
            Terminal(start, end, volts, s_mva, law)
            for start, end in (pair[::-1] if pair[0] == GROUND else pair for pair in ends)
            if start != end
        ]

    def _growth_by_load(self) -> dict[str, float]:
        """OpenDSS tells it only through each load's admittance, this year and in year 0."""
        if not (year := self._dss.Solution.Year()):
            return {}
        sizes = []
        for then in (0, year):
            self._engine.run(f"set year={then}")
            self._engine.run("batchedit load..* class=1")
            self._engine.rebuild()
            sizes.append(
                {
                    n: abs(phasors(self._dss.CktElement.YPrim())[0])
                    for n in self._engine.each("load")
                }
            )
        return {name: size / sizes[0][name] for name, size in sizes[1].items() if sizes[0][name]}

    def _load(self, name: str) -> Element:
        engine, solution = self._engine, self._dss.Solution
        model, status = round(engine.number("model")), engine.text("status")
        if solution.LoadModel() == _ADMITTANCE_LOADS:
            model = laws.IMPEDANCE_MODEL
        edges = engine.number("vlowpu"), engine.number("vminpu"), engine.number("vmaxpu")
        exponents = engine.number("cvrwatts"), engine.number("cvrvars")
        zipv = (
            [float(x) for x in engine.text("zipv").strip("[]").split()]
            if model == laws.ZIP_LOAD
            else []
        )
        factor = self._growth.get(name, 1.0) * (solution.LoadMult() if status == "variable" else 1)
        q_varies = model not in laws.FIXED_Q_LOADS
        s_kva = complex(
            engine.number("kw") * factor, engine.number("kvar") * (factor if q_varies else 1)
        )
        terminals = self._terminals(-s_kva, laws.load_law(model, edges, exponents, zipv))
        self.found.jumping += [name] * (model in laws.JUMPING_LOADS)
        return Element(name, 0, terminals, True, status == "variable", status != "fixed", q_varies)

    def _bounded_law(self, model: int) -> laws.VoltageLaw:
        return laws.generator_law(
            model, self._engine.number("vminpu"), self._engine.number("vmaxpu")
        )

    def _powers_kva(self) -> np.ndarray:
        """Into each conductor. Without a solution they mean nothing, and are taken as 0."""
        return np.nan_to_num(phasors(self._dss.CktElement.Powers()) * self._is_solved)

    def _hold(self, what: str, s_kva: complex) -> None:
        power = f"{s_kva.real + 0:.4g} kW and {s_kva.imag + 0:.4g} kvar"
        self.found.held.append(f"{what}, and stays at {power}")

    def _generator(self, name: str) -> Generator:
        engine, generators = self._engine, self._dss.Generators
        generators.Name(name)
        model, s_kva = generators.Model(), complex(generators.kW(), generators.kvar())
        if model in laws.FIXED_Q_GENERATORS:
            s_kva = complex(s_kva.real, engine.number("kvar"))
        terminals = self._terminals(s_kva, self._bounded_law(model))
        delivered_kva = complex(-self._powers_kva().sum()) if self._is_solved else s_kva.real + 0j
        is_limited = model == laws.LIMITED_GENERATOR and self._is_solved
        is_limited &= not cmath.isclose(delivered_kva, s_kva, rel_tol=1e-6)
        if is_limited or model == laws.HOLDING_GENERATOR:
            self._hold(f"Generator.{name} {_GENERATOR_MODELS[model]}", delivered_kva)
            terminals = self._terminals(delivered_kva, CONSTANT_POWER)
        return Generator(
            f"generator.{name}" if f"pvsystem.{name}" in self.found.by_name else name,
            0,
            terminals,
            q_varies=model not in (laws.HOLDING_GENERATOR, *laws.FIXED_Q_GENERATORS),
            kind="Generator",
            rating_mva=1e-3 * engine.number("kva"),
            available_mw=1e-3 * s_kva.real,
            is_inverter=False,
        )

    def _pv_system(self, name: str) -> Generator:
        engine, systems = self._engine, self._dss.PVsystems
        for curve in filter(None, (engine.text("effcurve"), engine.text("p-tcurve"))):
            xy_curve(engine, curve)  # OpenDSS would take an empty one for 0
        systems.Name(name)
        law, panels = self._bounded_law(round(engine.number("model"))), Panels.of_active(engine)
        uncapped_kw = panels.uncapped_kw(engine, systems.kW())
        return Generator(
            name,
            0,
            self._terminals(complex(systems.kW(), systems.kvar()), law),
            not self._dss.CktElement.IsOpen(1, 0),
            kind="PVSystem",
            rating_mva=1e-3 * panels.rating_kva,
            available_mw=1e-3 * min(uncapped_kw, panels.most_kw),
            cap=Cap(1e-3 * panels.most_kw, 1e-3 * uncapped_kw),
            q_limits=_q_limits(engine, "pmpp"),
        )

    def _storage(self, name: str) -> Element:
        engine = self._engine
        law = self._bounded_law(round(engine.number("model")))
        s_kva, offered_kw = powers_of(engine, name)
        if f"storage.{name}" not in self._controlled:
            return Element(name, 0, self._terminals(s_kva, law))
        return Generator(
            name,
            0,
            self._terminals(s_kva, law),
            not self._dss.CktElement.IsOpen(1, 0),
            kind="Storage",
            rating_mva=1e-3 * engine.number("kva"),
            available_mw=1e-3 * offered_kw,
            q_limits=_q_limits(engine, "kwrated"),
            is_sunlit=False,
        )

    def _by_conductor(self, name: str, law: laws.VoltageLaw) -> Element:
        element = self._dss.CktElement
        found = zip(
            self._circuit.points().ravel().tolist(),
            np.nan_to_num(phasors(element.Voltages())),
            self._powers_kva(),
            strict=True,
        )
        return Element(
            name, 0, [Terminal(k, GROUND, abs(v), -1e-3 * s, law) for k, v, s in found if v]
        )

    def _held(self, kind: str, name: str) -> Element:
        self._hold(f"{self._dss.CktElement.Name()} is not modelled", -self._powers_kva().sum())
        return self._by_conductor(f"{kind}.{name}", CONSTANT_POWER)

    def _current_source(self, name: str) -> Element:
        self._hold(f"Isource.{name} follows its voltage's angle here", -self._powers_kva().sum())
        return self._by_conductor(f"isource.{name}", laws.CONSTANT_CURRENT)


def _q_limits(engine: Engine, rated_kw: str) -> QLimits:
    """Of the active PVSystem or Storage, whose property for its rated power is given."""
    per_cent_mw = 1e-5 * engine.number(rated_kw)
    while_off = _ANY_POWER_MW * engine.flag("varfollowinverter")
    return QLimits(
        least=-1e-3 * engine.number("kvarmaxabs"),
        most=1e-3 * engine.number("kvarmax"),
        no_q_under_mw=max(per_cent_mw * engine.number("%pminnovars"), while_off),
        full_q_from_mw=max(per_cent_mw * engine.number("%pminkvarmax"), 0.0),
    )
