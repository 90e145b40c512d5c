"""The reactive modes that a script gives a PVSystem or a Storage, itself or by an InvControl."""

import json
from collections.abc import Mapping

import numpy as np

from grid.model import modes
from grid.model.elements import Generator
from grid.sources.opendss.engine import Engine
from grid.sources.opendss.xy_curves import XyCurve, xy_curve

WATT_MODES = ("wattpf", "wattvar")
_LEAST_POWER_FACTOR = 1e-3
_UNHINDERED = "wattpriority=no pfpriority=no varfollowinverter=no %pminnovars=0 %pminkvarmax=0"


def written_mode(engine: Engine, is_overwritten: bool) -> modes.Mode | None:
    """The active element's pf or kvar, whichever was set last. A control overwrites a kvar.

    OpenDSS tells a kvar only as far as it is delivered, so this lifts what may hold it back.
    """
    keeps_power_factor, by_watts = engine.flag("pfpriority"), engine.flag("wattpriority")
    if "kvar" in map(str.lower, json.loads(engine.dss.Element.ToJSON())):
        engine.tell("edit", engine.dss.Element.Name(), _UNHINDERED)
        q_kvar = 0.0 if is_overwritten else engine.number("kvar")
        mode = modes.fixed_q(1e-3 * q_kvar) if q_kvar else None
    else:
        mode = modes.power_factor(pf) if 0 < abs(pf := engine.number("pf")) < 1 else None
    return mode and _with_priority(mode, keeps_power_factor, by_watts)


def _with_priority(mode: modes.Mode, keeps_power_factor: bool, by_watts: bool) -> modes.Mode:
    way = modes.AT_THE_SAME_POWER_FACTOR if keeps_power_factor else modes.AT_THE_SAME_Q
    return mode._replace(var_priority=keeps_power_factor or not by_watts, gives_way=way)


def peak_kw(system: Mapping[str, str]) -> tuple[float, float]:
    """An element's rated active power, and the share of it that it may deliver."""
    key = "pmpp" if "pmpp" in system else "kwrated"
    return float(system[key]), float(system[f"%{key}"]) / 100


def controlled_mode(
    engine: Engine, own: Mapping[str, str], system: Mapping[str, str], generator: Generator
) -> tuple[modes.Mode | None, list[str]]:
    """Of an InvControl in one of the `WATT_MODES`; and what it asks for beyond our modes."""
    if not (name := own[f"{own['mode']}_curve"]):
        return None, []
    peak_mw, rating_mva = 1e-3 * peak_kw(system)[0], generator.rating_mva
    base_mva = peak_mw if own["mode"] == "wattpf" else min(peak_mw, rating_mva)
    p, y = _corners(xy_curve(engine, name), peak_mw / base_mva)
    if len(p) > modes.MOST_POINTS:
        return None, [f"a curve over p with more than {modes.MOST_POINTS} points"]
    by_watts = system["wattpriority"].startswith("y")
    lacking = ["a curve over p that %Pmpp scales"] * (peak_kw(system)[1] != 1)
    off_below = max(float(system["%cutin"]), float(system["%cutout"])) / 100 * rating_mva / base_mva
    while_off = np.r_[y[p < off_below], np.interp(off_below, p, y)]
    moves = (np.abs(while_off) < 1).any() if own["mode"] == "wattpf" else np.ptp(while_off) > 0
    if off_below and moves and not system["varfollowinverter"].startswith("y"):
        lacking.append("a curve over p that follows the panels while the inverter is cut out")
    if generator.kind == "Storage":
        lacking = ["a curve over a Storage's p (OpenDSS reads it at p = 0, and so do we)"]
        p, y = p[p == 0], y[p == 0] if own["mode"] == "wattvar" else np.ones(1)
    if own["mode"] == "wattpf":
        if (y[1:] * y[:-1] <= 0).any():
            lacking.append("a power factor that changes sign through 0 (here it goes through 1)")
        y = np.copysign(np.abs(y).clip(_LEAST_POWER_FACTOR), y)
        keeps = system["pfpriority"].startswith("y")
        mode = _with_priority(modes.power_factor(np.c_[p, y].tolist()), keeps, by_watts)
    elif own["refreactivepower"].startswith("varaval"):
        mode = modes.watt_var(np.c_[p, y].tolist())._replace(of_headroom=True)
    else:
        limits_mvar = np.where(y < 0, -generator.q_limits.least, generator.q_limits.most)
        mode = modes.watt_var(np.c_[p, y * limits_mvar / base_mva].tolist())
    return mode._replace(base_mva=base_mva), lacking


def _corners(curve: XyCurve, most: float) -> tuple[np.ndarray, np.ndarray]:
    """OpenDSS carries a curve on beyond its ends, and ours are flat there."""
    p = np.unique(np.r_[curve.x, 0.0, most])
    return p, curve(p).clip(-1, 1)
