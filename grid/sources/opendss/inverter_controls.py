"""An InvControl's Volt/VAR and volt-watt, as settings of the inverters that it controls."""

import math
from typing import Any

import numpy as np

from grid.model.elements import GROUND, Generator, OwnControl
from grid.sources.opendss.engine import Engine
from grid.sources.opendss.xy_curves import XyCurve, xy_curve

_SPAN_PU = (0.5, 1.5)
"""The voltages over which a curve is taken."""
_FUNCTIONS = {"voltvar": {"q"}, "voltwatt": {"p"}, "vv_vw": {"q", "p"}, "vv_drc": {"q"}}
_TIME_KEYS = {"q": "response_time_s", "p": "volt_watt_time_s"}
_FOLLOWED_MODES = ("voltvar", "voltwatt", "vv_vw")


def attach_controls(engine: Engine, generators: list[Generator], are_off: bool) -> None:
    by_name = {f"pvsystem.{g.name}": g for g in generators if g.kind == "PVSystem"}
    controls_of: dict[Generator, dict[str, dict[str, str]]] = {}
    for kind in ("expcontrol", "invcontrol"):
        for name in engine.each(kind):
            properties = engine.properties()
            for element in properties["derlist"].strip("[]").replace(",", " ").split() or by_name:
                if generator := by_name.get(element) or by_name.get(f"pvsystem.{element}"):
                    controls_of.setdefault(generator, {})[f"{kind}.{name}"] = properties
    for generator, controls in controls_of.items():
        generator.control = _together(engine, controls, generator)._replace(is_off=are_off)


def _functions(own: dict[str, str]) -> set[str]:
    """Whether a control sets q, p or both. Any that we do not know sets q."""
    return _FUNCTIONS.get(own.get("combimode") or own.get("mode", ""), {"q"})


def _together(
    engine: Engine, controls: dict[str, dict[str, str]], generator: Generator
) -> OwnControl:
    """One control may set an inverter's q and another its p. Of two for one, the later counts."""
    engine.select(f"pvsystem.{generator.name}")
    system = engine.properties()
    origin = {function: name for name, own in controls.items() for function in _functions(own)}
    settings: dict[str, Any] = {"enabled": False}
    lacking = ["two controls of one quantity (the later one counts)"] * (
        sum(map(len, map(_functions, controls.values()))) > len(origin)
    )
    for function, name in origin.items():
        if name.startswith("expcontrol"):
            lacking.append("its whole law")
            continue
        own = controls[name]
        if function == "p":
            settings |= _volt_watt(engine, own, system, generator)
        elif (own["combimode"] or own["mode"]) in _FUNCTIONS:
            settings |= _volt_var(engine, own, generator)
        if own["rateofchangemode"] == "lpf":
            settings[_TIME_KEYS[function]] = math.log(10) * float(own["lpftau"])
        lacking += _lacking(own, system, generator)
    if "q" not in origin and generator.s_mva.imag:
        lacking.append("its power factor beside volt-watt")
    by_watts = "q_reference" in settings or system["wattpriority"].startswith("y")
    names = " and ".join(dict.fromkeys(name for name in controls if name in origin.values()))
    return OwnControl(names, settings, not by_watts, tuple(dict.fromkeys(lacking)))


def _volt_var(engine: Engine, own: dict[str, str], generator: Generator) -> dict[str, Any]:
    if not own["vvc_curve1"]:
        return {}
    curve, limits = xy_curve(engine, own["vvc_curve1"]), generator.q_limits
    absorbs, injects = -limits.least / generator.rating_mva, limits.most / generator.rating_mva
    if own["refreactivepower"].startswith("varaval"):
        return {
            "enabled": True,
            "points": np.c_[_points(curve, -1.0, 1.0)].tolist(),
            "q_reference": "available",
            "q_rating": [-min(absorbs, 1.0), min(injects, 1.0)],
        }
    # The curve is a share of the limits, even of those that lie beyond the rating.
    v, q = _points(curve, -1 / max(absorbs, 1.0), 1 / max(injects, 1.0))
    q = np.clip(q * np.where(q < 0, absorbs, injects), -1, 1)
    return {"enabled": True, "points": np.c_[v, q].tolist()}


def _volt_watt(
    engine: Engine, own: dict[str, str], system: dict[str, str], generator: Generator
) -> dict[str, Any]:
    if not own["voltwatt_curve"]:
        return {}
    peak_kw, rating_kva = float(system["pmpp"]), 1e3 * generator.rating_mva
    bases = {"kvaratingpu": rating_kva, "pctpmpppu": peak_kw * float(system["%pmpp"]) / 100}
    scale = bases.get(own["voltwattyaxis"], peak_kw) / rating_kva
    v, p = _points(xy_curve(engine, own["voltwatt_curve"]), 0.0, 1 / max(scale, 1.0))
    return {"volt_watt": np.c_[v, p * scale].tolist()}


def _lacking(own: dict[str, str], system: dict[str, str], generator: Generator) -> list[str]:
    mode, terminals = own["combimode"] or own["mode"], generator.terminals
    is_whole_delta = system["conn"] == "delta" and len(terminals) == 3
    lacking = {
        f"the mode {mode.upper()}": mode not in _FOLLOWED_MODES,
        "a moving average of the voltage": own["voltage_curvex_ref"] != "rated",
        "hysteresis": float(own["hysteresis_offset"]) != 0,
        "a limit on the rate of change": own["rateofchangemode"] == "risefall",
        "a voltage other than the mean at its terminals": bool(own["monbus"].strip("[]"))
        or own["monvoltagecalc"] != "avg",
        "volt-watt as a share of the available power (Pmpp stands in)": "p" in _functions(own)
        and own["voltwattyaxis"] == "pavailablepu",
        "the voltage to ground where a PVSystem lies between two conductors (OpenDSS then reads "
        "0.58 p.u. between phases, and 0.5 across a split phase)": (
            any(terminal.end != GROUND for terminal in terminals)
            and not (is_whole_delta or own["monbus"].strip("[]"))
        ),
    }
    return [what for what, asked in lacking.items() if asked]


def _points(curve: XyCurve, least: float, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a curve that runs on beyond its ends, is cut off, and has a corner at 0."""
    v = np.unique(np.clip(np.r_[curve.x, _SPAN_PU], *_SPAN_PU))
    for level in (least, 0.0, most):
        above = curve(v) - level
        k = np.flatnonzero(above[:-1] * above[1:] < -1e-18)
        v = np.unique(np.r_[v, v[k] + (v[k + 1] - v[k]) * above[k] / (above[k] - above[k + 1])])
    return v, np.clip(curve(v).round(12), least, most) + 0.0
