"""What a pandapower network holds, and the answer or a scenario's keys leave out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from grid.errors import listing

_TAPS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
_CHANGERS = ("Ratio", "Symmetrical", "Ideal")
_DEMAND_BUT_NO_LOAD = ("motor", "ward", "xward", "storage")


def tap_lacks(row: Mapping[str, Any], tap: str = "tap") -> str | None:
    """What to set in a transformer's row before pandapower heeds its tap position, if anything."""

    def value(name: str) -> object:
        found = row.get(f"{tap}_{name}")
        return None if pd.isna(found) else found

    if value("side") not in ("hv", "mv", "lv"):
        return f'{tap}_side to "hv" or "lv"'
    if value("dependency_table"):
        return None
    if value("neutral") is None:
        return f"{tap}_neutral to the position of the rated ratio"
    if not (value("step_percent") or (value("step_degree") and value("changer_type") == "Ideal")):
        return f"{tap}_step_percent"
    return None if value("changer_type") in _CHANGERS else f'{tap}_changer_type to "Ratio"'


def ignored_taps(net: pp.pandapowerNet) -> list[str]:
    """A warning for each reason why taps that stand off neutral do nothing."""
    by_remedy: dict[str, list[str]] = {}
    for table, tap in _TAPS:
        rows = net[table][net[table].in_service.astype(bool)]
        position, neutral = (
            rows.reindex(columns=[f"{tap}_pos", f"{tap}_neutral"]).astype(float).to_numpy().T
        )
        for index, row in rows[np.abs(position - np.nan_to_num(neutral)) > 0].iterrows():
            if remedy := tap_lacks(row, tap):
                by_remedy.setdefault(remedy, []).append(f"{table} {index}")
    return [
        f"As in runpp, the tap position of {listing(who)} is ignored. To apply it, set {remedy}."
        for remedy, who in by_remedy.items()
    ]


def uncounted(net: pp.pandapowerNet) -> list[str]:
    """Notes on the powers that no scale reaches, and on the losses that are not summed."""
    notes = []
    if steady := _in_service(net, *_DEMAND_BUT_NO_LOAD):
        notes.append(f"load_scale and profiles.load change loads only, and not {listing(steady)}.")
    if plants := _in_service(net, "gen"):
        notes.append(f"pv_scale and profiles.pv change inverters only, and not {listing(plants)}.")
    if links := _in_service(net, "dcline", "line_dc", "vsc", "ssc"):
        notes.append(
            f"The losses are those of the AC branches, without what is lost in {listing(links)}."
        )
    return notes


def _in_service(net: pp.pandapowerNet, *tables: str) -> list[str]:
    return [
        f"{table} {index}"
        for table in tables
        if table in net
        for index in net[table].index[net[table].in_service.astype(bool)]
    ]
