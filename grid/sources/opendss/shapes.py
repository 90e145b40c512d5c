"""A script's own shapes, as profiles that repeat as they do in OpenDSS."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grid.errors import InputError, listing
from grid.model.elements import Element, Follows, Generator, OwnProfile
from grid.profiles.series import Profile
from grid.sources.opendss.engine import Engine
from grid.sources.opendss.injections import SHAPE_KINDS, Shaped
from grid.units import HOUR_S, ROUNDING_S


class Shape(NamedTuple):
    """Its values from each of ``time_s`` on, or straight between them, up to ``period_s``."""

    time_s: np.ndarray
    period_s: float
    interpolate: bool
    p: np.ndarray
    q: np.ndarray | None = None
    is_actual: bool = False
    """Whether it holds kW and kvar, and not factors."""

    def starting_at(self, start_s: float) -> "Shape":
        """The same from a later time on."""
        if not start_s:
            return self
        parts = {"p": self.p} | ({} if self.q is None else {"q": self.q})
        profile = self.profile(parts)
        time_s = np.unique(
            np.r_[
                0,
                profile.samples_between(start_s, start_s + self.period_s) - start_s,
                self.period_s,
            ]
        )
        p, *q = profile.at(time_s + start_s).T
        return self._replace(time_s=time_s, p=p, q=q[0] if q else None)

    def profile(self, columns: Mapping[str, np.ndarray]) -> Profile:
        values, last_s = np.transpose(list(columns.values())), self.period_s - self.time_s[-1]
        return Profile(
            "the script's shapes",
            self.time_s,
            values,
            list(columns),
            last_s,
            interpolate=self.interpolate,
            period_s=self.period_s,
        )


def _shape(
    interval_h: float,
    hours: np.ndarray,
    p: np.ndarray,
    q: np.ndarray | None = None,
    holds: bool = False,
) -> Shape:
    """With ``holds``, OpenDSS's interpolation=edge, each value lasts until the next."""
    if interval_h:  # The k-th value stands at k intervals, and the last also at 0.
        k, interval_s = np.arange(len(p)), round(interval_h * HOUR_S, 9)
        nearest_s = (k + 0.5) * interval_s + 2 * ROUNDING_S * (k % 2 == 0)  # a tie goes to the even
        time_s = np.r_[0, (k + 1) * interval_s if holds else nearest_s]
        period_s = len(k) * interval_s
        rows = np.r_[-1, k]
    else:
        # It rises from 0 to a first value that stands later.
        time_s, rows = np.unique(np.r_[hours * HOUR_S, 0], return_index=True)
        period_s = float(time_s[-1]) or HOUR_S
        p, q = np.r_[p, 0], None if q is None else np.r_[q, 0]
    interpolate = not (interval_h or holds)
    return Shape(time_s, period_s, interpolate, p[rows], None if q is None else q[rows])


@dataclass(init=False)
class Shapes:
    """Those that the elements name, read while the engine has them."""

    def __init__(self, engine: Engine, shaped: Mapping[Element, Shaped]) -> None:
        self._shaped = shaped
        powers = {name for each in shaped.values() for name in each.power.values()}
        temperatures = {name for each in shaped.values() for name in each.temperature.values()}
        self._powers = {name: _load_shape(engine, name) for name in powers}
        self._temperatures = {name: _temperature_shape(engine, name) for name in temperatures}
        self._unfollowed = {kind: _unfollowed(engine, kind) for kind in SHAPE_KINDS}
        self.kinds = {kind for each in shaped.values() for kind in (*each.power, *each.temperature)}

    def profile(self, kind: str) -> OwnProfile:
        by_axis: dict[tuple[bytes, bool], tuple[Shape, dict[str, np.ndarray]]] = {}
        followers: dict[Element, Follows] = {}

        def column(shape: Shape, title: str, values: np.ndarray) -> str:
            axis = shape.time_s.tobytes(), shape.interpolate
            by_axis.setdefault(axis, (shape, {}))[1][title] = values
            return title

        for element, shaped in self._shaped.items():
            name = shaped.power.get(kind, "")
            start_s = shaped.duty_start_h * HOUR_S * (kind == "duty")
            if (
                shaped.panels
                and isinstance(element, Generator)
                and (name or kind in shaped.temperature)
            ):
                shape = self._output(shaped, kind, start_s)
                own_mw = element.available_mw or 1.0
                title = column(shape, f"pvsystem.{element.name}", shape.p / own_mw)
                followers[element] = Follows(title, title, None if element.available_mw else 1.0)
            elif name:
                shape = self._powers[name].starting_at(start_s)
                name += f" from {start_s}" * bool(start_s)
                p_title = column(shape, name, shape.p)
                q_title = p_title if shape.q is None else column(shape, f"{name}.q", shape.q)
                followers[element] = Follows(p_title, q_title, _per_kw(element, shape))
        profiles = [shape.profile(columns) for shape, columns in by_axis.values()]
        return OwnProfile(
            sorted(profiles, key=lambda profile: -profile.end_s), followers, self._unfollowed[kind]
        )

    def _output(self, shaped: Shaped, kind: str, start_s: float) -> Shape:
        """A PVSystem's power in MW, wherever its sun or its temperature changes."""
        assert shaped.panels
        sun = self._powers.get(shaped.power.get(kind, ""))
        sun = sun and sun.starting_at(start_s)
        warmth = self._temperatures.get(shaped.temperature.get(kind, ""))
        profiles = [shape and shape.profile({"": shape.p}) for shape in (sun, warmth)]
        period_s = max(shape.period_s for shape in (sun, warmth) if shape)
        time_s = np.unique(np.concatenate([p.samples_between(0, period_s) for p in profiles if p]))
        values = [
            profile.at(time_s)[:, 0] if profile else np.full(len(time_s), steady)
            for profile, steady in zip(profiles, (1.0, shaped.panels.temperature), strict=True)
        ]
        interpolate = bool(sun and sun.interpolate)
        return Shape(time_s, period_s, interpolate, shaped.panels.output_mw(*values))


def _unfollowed(engine: Engine, kind: str) -> list[str]:
    """A warning for each use of a shape that we lack, with the shape's range."""
    uses = [("Vsource", kind), ("Isource", kind), ("Storage", kind)] + [("Load", "cvrcurve")] * (
        kind == "yearly"
    )
    by_shape: dict[str, list[str]] = {}
    for owner, key in uses:
        for name in engine.each(owner):
            if shape := engine.text(key) or (engine.text("daily") if key == kind else ""):
                by_shape.setdefault(shape, []).append(f"{owner}.{name}")
    warnings = []
    for shape, owners in by_shape.items():
        values = _load_shape(engine, shape).p
        warnings.append(
            f"The shape {shape} ({values.min():g} to {values.max():g}) is not followed by "
            f"{listing(owners)}, which stays as in the snapshot. An event can change a source."
        )
    exempt = [
        name
        for name in engine.each("load")
        if kind == "yearly" and engine.text("status") == "exempt"
    ]
    if exempt and (factor := engine.dss.Solution.LoadMult()) != 1:
        warnings.append(
            f"In yearly mode OpenDSS multiplies the exempt loads {listing(exempt)} by {factor:g}; "
            "we do not."
        )
    return warnings


def _per_kw(element: Element, shape: Shape) -> complex | None:
    """The power for a value of 1, if the shape holds kW. Without kvar, the power factor stays."""
    if not shape.is_actual:
        return None
    s = element.s_mva
    per_kw = complex(1, 1 if shape.q is not None else s.imag / s.real if s.real else 0)
    return per_kw * (1e-3 if isinstance(element, Generator) else -1e-3)


def _load_shape(engine: Engine, name: str) -> Shape:
    engine.select(f"loadshape.{name}")
    shapes, holds = engine.dss.LoadShape, engine.text("interpolation") == "edge"
    shapes.Name(name)
    p, q, interval_h = np.array(shapes.PMult()), np.array(shapes.QMult()), shapes.HrInterval()
    hours = np.array(shapes.TimeArray())
    if not shapes.Npts() or not (interval_h or len(hours) == len(p)):
        raise InputError(f"LoadShape.{name} has no values, or no times. Give it both.")
    return _shape(
        interval_h,
        hours,
        p,
        q if len(q) == len(p) > 1 or q.any() else None,
        holds,
    )._replace(is_actual=shapes.UseActual())


def _temperature_shape(engine: Engine, name: str) -> Shape:
    engine.select(f"tshape.{name}")
    interval_h, hours, values = map(engine.numbers, ("interval", "hour", "temp"))
    if not len(values):
        raise InputError(f"TShape.{name} has no values. Give it some.")
    return _shape(float(interval_h[0]), hours, values)
