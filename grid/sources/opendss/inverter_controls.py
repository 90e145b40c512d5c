"""An InvControl's Volt/VAR and volt-watt, as settings of the inverters that it controls."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from grid.model.elements import GROUND, Element, Generator, OwnControl
from grid.sources.opendss.engine import Engine
from grid.sources.opendss.exp_controls import exp_control
from grid.sources.opendss.reactive_modes import WATT_MODES, controlled_mode, peak_kw, written_mode
from grid.sources.opendss.xy_curves import XyCurve, xy_curve

_SPAN_PU = (0.5, 1.5)
"""The voltages over which a curve is taken."""
_FUNCTIONS = {"voltvar": {"q"}, "voltwatt": {"p"}, "vv_vw": {"q", "p"}, "vv_drc": {"q"}}
_TIME_KEYS = {"q": "response_time_s", "p": "volt_watt_time_s"}
_FOLLOWED_MODES = ("voltvar", "voltwatt", "vv_vw", *WATT_MODES)
_LISTS = {
    "expcontrol": ("pvsystemlist", ("pvsystem",)),
    "invcontrol": ("derlist", ("pvsystem", "storage")),
}
_OF_AVAILABLE = (
    "volt-watt as a share of the available power, in a sun that changes (Pmpp stands in)"
)


Properties = dict[str, str]


def controls_by_element(engine: Engine) -> dict[str, dict[str, Properties]]:
    """Both go by their class and name. A control without a list has all that it can control."""
    found: dict[str, dict[str, Properties]] = {}
    for kind, (key, owners) in _LISTS.items():
        every = [f"{owner}.{name}" for owner in owners for name in engine.each(owner)]
        known = set(every)
        for name in engine.each(kind):
            properties = engine.properties()
            for listed in properties[key].strip("[]").replace(",", " ").split() or every:
                for element in known & {listed, f"pvsystem.{listed}"}:
                    found.setdefault(element, {})[f"{kind}.{name}"] = properties
    return found


def attach_controls(engine: Engine, elements: Mapping[str, Element], are_off: bool) -> None:
    """Also the pf or kvar that each is written with. ``elements`` go by their class and name."""
    controls_of = controls_by_element(engine)
    for name, generator in elements.items():
        if isinstance(generator, Generator) and generator.is_inverter:
            controls = controls_of.get(name, {})
            engine.select(name)
            sets_q = any("q" in _functions(own) for own in controls.values())
            system = engine.properties() if controls else {}
            generator.mode = written_mode(engine, sets_q and not are_off)
            if controls:
                control = _together(engine, controls, system, generator, False)
                if _OF_AVAILABLE in control.lacking and generator.available_mw > 0:
                    steady = _together(engine, controls, system, generator, True)
                    control = control._replace(in_steady_sun=steady)
                generator.control = control._replace(is_off=are_off)


def _functions(own: dict[str, str]) -> set[str]:
    """Whether a control sets q, p or both. Any that we do not know sets q."""
    return _FUNCTIONS.get(own.get("combimode") or own.get("mode", ""), {"q"})


def _together(
    engine: Engine,
    controls: dict[str, Properties],
    system: Properties,
    generator: Generator,
    is_steady: bool,
) -> OwnControl:
    """One control may set an inverter's q and another its p. Of two for one, the later counts."""
    mode, by_watts = None, system["wattpriority"].startswith("y")
    origin = {function: name for name, own in controls.items() for function in _functions(own)}
    settings: dict[str, Any] = {"enabled": False}
    lacking = ["two controls of one quantity (the later one counts)"] * (
        sum(map(len, map(_functions, controls.values()))) > len(origin)
    )
    for function, name in origin.items():
        own, beyond = controls[name], list[str]()
        if name.startswith("expcontrol"):
            law, beyond = exp_control(own)
            settings, lacking = settings | law, lacking + beyond
            by_watts = not own["preferq"].startswith("y")
            continue
        if function == "p":
            settings |= _volt_watt(engine, own, system, generator, is_steady)
        elif (own["combimode"] or own["mode"]) in WATT_MODES:
            mode, beyond = controlled_mode(engine, own, system, generator)
        elif (own["combimode"] or own["mode"]) in _FUNCTIONS:
            settings |= _volt_var(engine, own, generator)
        if own["rateofchangemode"] == "lpf":
            settings[_TIME_KEYS[function]] = math.log(10) * float(own["lpftau"])
        lacking += beyond + _lacking(own, system, generator)
    lacking = [what for what in lacking if not (is_steady and what == _OF_AVAILABLE)]
    by_watts |= "q_reference" in settings
    names = " and ".join(dict.fromkeys(name for name in controls if name in origin.values()))
    return OwnControl(
        names, settings, not by_watts, tuple(dict.fromkeys(lacking)), mode=mode, yields=bool(mode)
    )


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
    engine: Engine,
    own: dict[str, str],
    system: dict[str, str],
    generator: Generator,
    is_steady: bool,
) -> dict[str, Any]:
    if not own["voltwatt_curve"]:
        return {}
    (rated_kw, share), rating_kva = peak_kw(system), 1e3 * generator.rating_mva
    bases = {"kvaratingpu": rating_kva, "pctpmpppu": rated_kw * share}
    if is_steady:
        uncapped_mw = generator.cap.uncapped_mw if generator.cap else generator.available_mw
        bases["pavailablepu"] = 1e3 * uncapped_mw
    scale = bases.get(own["voltwattyaxis"], rated_kw) / rating_kva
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
        "volt-watt while charging": bool(own["voltwattch_curve"]) and generator.kind == "Storage",
        _OF_AVAILABLE: "p" in _functions(own) and own["voltwattyaxis"] == "pavailablepu",
        "the voltage to ground where a PVSystem lies between two conductors (OpenDSS then reads "
        "0.58 p.u. between phases, and 0.5 across a split phase)": (
            any(terminal.end != GROUND for terminal in terminals)
            and mode not in WATT_MODES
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
