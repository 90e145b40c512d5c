"""An InvControl's Volt/VAR and volt-watt, as settings of the inverters that it controls."""

import math
from typing import Any, NamedTuple

import numpy as np

from grid.errors import InputError
from grid.model.elements import Generator, OwnControl
from grid.sources.opendss.engine import Engine

_SPAN_PU = (0.5, 1.5)
"""The voltages over which a curve is taken."""
_FUNCTIONS = {"voltvar": {"q"}, "voltwatt": {"p"}, "vv_vw": {"q", "p"}, "vv_drc": {"q"}}
_FOLLOWED_MODES = ("voltvar", "voltwatt", "vv_vw")


class XyCurve(NamedTuple):
    """Straight lines through its points, and on beyond the ends."""

    x: np.ndarray
    y: np.ndarray

    def __call__(self, at: np.ndarray) -> np.ndarray:
        if len(self.x) < 2:
            return np.full(np.shape(at), self.y[0])
        k = np.clip(np.searchsorted(self.x, at) - 1, 0, len(self.x) - 2)
        return self.y[k] + (at - self.x[k]) * (np.diff(self.y) / np.diff(self.x))[k]


def xy_curve(engine: Engine, name: str) -> XyCurve:
    curves = engine.dss.XYCurves
    curves.Name(name)
    if not curves.Npts():
        raise InputError(f"XYCurve.{name} has no points. Give it npts, xarray and yarray.")
    return XyCurve(np.array(curves.XArray()), np.array(curves.YArray()))


def attach_controls(engine: Engine, generators: list[Generator]) -> None:
    by_name = {f"pvsystem.{g.name}": g for g in generators if g.kind == "PVSystem"}
    for kind in ("expcontrol", "invcontrol"):
        for name in engine.each(kind):
            control = f"{kind}.{name}"
            listed = engine.text("derlist").strip("[]").replace(",", " ").split()
            for element in listed or by_name:
                if generator := by_name.get(element) or by_name.get(f"pvsystem.{element}"):
                    generator.control = _control(engine, control, generator)


def _control(engine: Engine, control: str, generator: Generator) -> OwnControl:
    def own(name: str) -> str:
        engine.select(control)
        return engine.text(name)

    def of_inverter(name: str) -> str:
        engine.select(f"pvsystem.{generator.name}")
        return engine.text(name)

    if control.startswith("expcontrol"):
        return OwnControl(control, {"enabled": False}, True, ("its whole law",))
    mode = own("combimode") or own("mode")
    functions, rating_kva = _FUNCTIONS.get(mode, set()), 1e3 * generator.rating_mva
    settings: dict[str, Any] = {"enabled": "q" in functions and bool(own("vvc_curve1"))}
    is_available = settings["enabled"] and own("refreactivepower").startswith("varaval")
    limits = generator.q_limits
    shares = [
        max(limits.least / generator.rating_mva, -1.0),
        min(limits.most / generator.rating_mva, 1.0),
    ]
    if settings["enabled"]:
        v, q = _points(xy_curve(engine, own("vvc_curve1")), -1.0, 1.0)
        scale = 1.0 if is_available else np.where(q < 0, -shares[0], shares[1])
        settings["points"] = np.c_[v, q * scale].tolist()
    if is_available:
        settings |= {"q_reference": "available", "q_rating": shares}
    if "p" in functions and own("voltwatt_curve"):
        peak_kw = float(of_inverter("pmpp"))
        bases = {
            "kvaratingpu": rating_kva,
            "pctpmpppu": peak_kw * float(of_inverter("%pmpp")) / 100,
        }
        scale = bases.get(own("voltwattyaxis"), peak_kw) / rating_kva
        v, p = _points(xy_curve(engine, own("voltwatt_curve")), 0.0, min(1.0, 1 / scale))
        settings["volt_watt"] = np.c_[v, p * scale].tolist()
    if own("rateofchangemode") == "lpf":
        settings |= dict.fromkeys(
            ("response_time_s", "volt_watt_time_s"), math.log(10) * float(own("lpftau"))
        )
    lacking = {
        f"the mode {mode.upper()}": mode not in _FOLLOWED_MODES,
        "a moving average of the voltage": own("voltage_curvex_ref") != "rated",
        "hysteresis": float(own("hysteresis_offset")) != 0,
        "a limit on the rate of change": own("rateofchangemode") == "risefall",
        "a voltage other than the mean at its terminals": bool(own("monbus").strip("[]"))
        or own("monvoltagecalc") != "avg",
        "volt-watt as a share of the available power (Pmpp stands in)": "p" in functions
        and own("voltwattyaxis") == "pavailablepu",
        "the voltage to ground over the rated one between phases, which reads 0.58 p.u.": (
            len(generator.terminals) == 1 and of_inverter("conn") == "delta"
        ),
        "its power factor beside volt-watt": mode == "voltwatt" and bool(generator.s_mva.imag),
    }
    var_priority = not (is_available or of_inverter("wattpriority").startswith("y"))
    return OwnControl(
        control, settings, var_priority, tuple(what for what, asked in lacking.items() if asked)
    )


def _points(curve: XyCurve, least: float, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a curve that runs on beyond its ends, is cut off, and has a corner at 0."""
    v = np.unique(np.clip(np.r_[curve.x, _SPAN_PU], *_SPAN_PU))
    for level in (least, 0.0, most):
        above = curve(v) - level
        k = np.flatnonzero(above[:-1] * above[1:] < -1e-18)
        v = np.unique(np.r_[v, v[k] + (v[k + 1] - v[k]) * above[k] / (above[k] - above[k + 1])])
    return v, np.clip(curve(v).round(12), least, most) + 0.0
