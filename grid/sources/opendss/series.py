"""Asks OpenDSS what each load, generator, PVSystem and source does over time."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from grid.errors import InputError
from grid.sources.opendss.bench import Bench
from grid.sources.opendss.engine import Engine
from grid.sources.opendss.moments import Moment, moments_at, times_to_check
from grid.sources.opendss.panels import Panels
from grid.sources.opendss.script import Script
from grid.sources.opendss.shapes import (
    DISPATCHED,
    FOLLOWERS,
    Axis,
    Shape,
    Use,
    axis_of,
    read_shape,
    uses_of,
)

_PLACING = {"bus1", "phases", "conn", "kv", "like"}
"""The properties in which two elements can differ and still have the same power."""
_SCALING = ("yearly", "status", "growth")
"""What decides a load's factors, beside its shape."""


class Table(NamedTuple):
    """``values`` are by time, element and quantity. They repeat after ``period_s``."""

    time_s: np.ndarray
    values: np.ndarray
    elements: list[str]
    period_s: float
    is_sloped: bool
    repeats: bool


class Alike(NamedTuple):
    """An element has the P and Q of the one that was ``asked``, times the parts of ``size``."""

    asked: str
    size: complex = 1 + 1j


@dataclass
class Series:
    """Elements go by their class and name."""

    tables: list[Table] = field(default_factory=list)
    alike: dict[str, Alike] = field(default_factory=dict)
    panels: dict[str, Panels] = field(default_factory=dict)
    longest_s: float = 0.0
    """The period of the longest shape."""
    nodes: list[str] = field(default_factory=list)
    moments: list[Moment] = field(default_factory=list)


def read_series(script: Script, kind: str) -> Series:
    engine, series = script.engine, Series()
    script.solver.solve()
    uses = {
        f"{owner}.{name}": uses_of(engine, owner, kind)
        for owner in (*FOLLOWERS, *DISPATCHED, "isource")
        for name in engine.each(owner)
    }
    counts = Counter(use.shape for own in uses.values() for use in own)
    curves = {engine.text("cvrcurve") for _ in engine.each("load")} - {""}
    names = [name for name, _ in counts.most_common()] + [f"loadshape.{c}" for c in sorted(curves)]
    shapes = {name: read_shape(engine, name) for name in names}
    series.longest_s = max(shapes[name].period_s for name in counts)
    engine.work_on(script.name)
    factors = _group(engine, uses, shapes, series)
    series.nodes, series.moments = moments_at(script, kind, times_to_check(list(shapes.values())))

    bench, by_axis = Bench(engine, kind), dict[tuple, tuple[Axis, list[str]]]()
    for load in factors:
        engine.tell("edit", load, "kw=1 kvar=1")
    for element in dict.fromkeys(alike.asked for alike in series.alike.values()):
        axis = axis_of([(shapes[use.shape], use.start_s) for use in uses[element]])
        by_axis.setdefault((axis.changes_s.tobytes(), *axis[1:]), (axis, []))[1].append(element)
    for axis, elements in by_axis.values():
        time_s, values = bench.follow(elements, series.panels, axis)
        if not (is_usable := np.isfinite(values).all(axis=(0, 2))).all():
            raise InputError(
                f"OpenDSS gives {elements[is_usable.argmin()]} no usable power over time. Check "
                "its shapes and curves."
            )
        series.tables.append(Table(time_s, values, elements, *axis[1:]))
    engine.work_on(script.name)
    return series


def _group(
    engine: Engine, uses: dict[str, tuple[Use, ...]], shapes: dict[str, Shape], series: Series
) -> set[str]:
    """Of elements that are alike, one is asked. Returns the loads that are asked for factors."""
    first: dict[tuple, str] = {}
    factors = set()
    for owner in FOLLOWERS:
        for name in engine.each(owner):
            element, size = f"{owner}.{name}", 1 + 1j
            if engine.dss.CktElement.IsOpen(1, 0) or (owner == "vsource" and not uses[element]):
                continue
            key: tuple = (element,)
            if owner == "load" and not any(shapes[use.shape].is_actual for use in uses[element]):
                key = uses[element], *map(engine.text, _SCALING)
                size = complex(engine.number("kw"), engine.number("kvar"))
                factors.add(first.setdefault(key, element))
            elif owner in ("generator", "pvsystem"):
                key = owner, *(v for k, v in engine.properties().items() if k not in _PLACING)
            if owner == "pvsystem":
                series.panels[element] = Panels.of_active(engine)
            series.alike[element] = Alike(first.setdefault(key, element), size)
    return factors
