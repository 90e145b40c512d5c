"""Settings in EPRI's common file format, one file for each inverter."""

import math
import re
from collections.abc import Iterable
from typing import Any

from agents import Ieee1547
from cosim.study.fleet import Inverter
from grid.model.capability import STANDARD_Q
from grid.model.connections import rated_volts
from grid.model.feeder import Feeder
from grid.units import VA_PER_MVA

_RESERVED = re.compile(r"(?i)con|prn|aux|nul|(com|lpt)\d")


def plain_names(names: Iterable[str]) -> dict[str, str]:
    """Names that are safe for a file and in a script, and distinct in any letter case."""
    found: dict[str, str] = {}
    taken = set[str]()
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_]+", "_", name)[:60]
        while plain.lower() in taken or _RESERVED.fullmatch(plain):
            plain += "_"
        found[name] = plain
        taken.add(plain.lower())
    return found


def settings_file(feeder: Feeder, inverter: Inverter, agent: Ieee1547) -> str:
    rating_va = round(inverter.s_mva * VA_PER_MVA)
    most_q = max(STANDARD_Q, *(abs(q) for _, q in agent.points))
    rows: dict[str, Any] = {
        "MT_FILE_INFO_TYPE": "AS",
        "NP_VA_MAX": rating_va,
        "NP_P_MAX": rating_va,
    }
    rows |= dict.fromkeys(
        ("NP_Q_MAX_INJ", "NP_Q_MAX_ABS"), min(math.floor(most_q * rating_va) + 1, rating_va)
    )
    rows["NP_NORMAL_OP_CAT"] = "CAT_B"
    rows["NP_AC_V_NOM"] = round(rated_volts(feeder, inverter.terminals), 1)
    rows |= dict.fromkeys(("NP_P_MAX_CHARGE", "NP_APPARENT_POWER_CHARGE_MAX"), 0)
    settings = {
        "QV_MODE_ENABLE": _enabled(agent.enabled),
        "QV_VREF": agent.v_nom_pu,
        "QV_VREF_AUTO_MODE": _enabled(bool(agent.auto_v_ref_s)),
        "QV_VREF_TIME": agent.auto_v_ref_s or None,
        "QV_OLRT": agent.response_time_s,
        "PV_MODE_ENABLE": _enabled(agent.has_volt_watt),
    }
    for k, (v, q) in enumerate(sorted(map(tuple, agent.points)), 1):
        settings |= {f"QV_CURVE_V{k}": v, f"QV_CURVE_Q{k}": q}
    if agent.has_volt_watt:
        settings["PV_OLRT"] = agent.volt_watt.response_time_s
        for k, (v, p) in enumerate(_falling_part(agent.volt_watt.curve.points), 1):
            settings |= {f"PV_CURVE_V{k}": v, f"PV_CURVE_P{k}": p}
    if agent.trips:
        for name, v, time_s in zip(
            ("OV1", "OV2", "UV1", "UV2"),
            agent.protection.levels_pu,
            agent.protection.after_s,
            strict=True,
        ):
            settings |= {f"{name}_TRIP_V": v, f"{name}_TRIP_T": time_s} if math.isfinite(v) else {}
        settings |= {
            "ES_V_LOW": agent.protection.return_low_pu,
            "ES_V_HIGH": agent.protection.return_high_pu,
        }
        settings |= {
            "ES_DELAY": agent.protection.return_delay_s,
            "ES_RAMP_RATE": agent.protection.return_ramp_s,
        }
    rows |= {f"{name}-AS": value for name, value in settings.items() if value is not None}
    return "".join(f"{name},{value}\n" for name, value in {"PARAMETER": "VALUE", **rows}.items())


def _enabled(is_on: bool) -> str:
    return "ENABLED" if is_on else "DISABLED"


def _falling_part(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The file has two points."""
    first, last = points[0][1], points[-1][1]
    return [max(p for p in points if p[1] == first), min(p for p in points if p[1] == last)]
