"""What runpp_3ph makes of a network: three sequence models, here turned into one of phases."""

import cmath
import math
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.topology
import pandas as pd

from grid.errors import listing
from grid.model.devices import Source
from grid.sources.pandapower.admittances import Admittances, build_ppc, has_facts, two_ports
from grid.sources.pandapower.equipment import Equipment

_TURN = cmath.rect(1, 2 * math.pi / 3)
_PHASES_OF = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])
"""A column each for the zero, the positive and the negative sequence."""
_SEQUENCES_OF = np.linalg.inv(_PHASES_OF)
_VOLTAGE_FACTOR = 1.1
"""IEC 60909's c, which runpp_3ph applies to a substation's short-circuit power."""
_IDEAL = 1e7
"""runpp_3ph holds the positive sequence. We give it this many times the negative's admittance."""
_FAINT = 1e-8
"""Of a transformer's admittance: a path to ground, for a side that has no other."""
_WITH_ZERO_SEQUENCE = ("ynyn", "dyn", "yzn")
_WITHOUT_ZERO_SEQUENCE = ("yy", "yd", "dy", "dd")
_NEEDED = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"),
}
_BALANCED_ONLY = ("gen", "trafo3w", "xward", "dcline")


def obstacles(net: pp.pandapowerNet) -> list[str]:
    """Why a network cannot be solved in three phases, each with its remedy."""
    found, groups = [], _vector_groups(net)
    for table, columns in _NEEDED.items():
        rows = net[table][net[table].in_service.astype(bool)]
        rows = rows[~groups[rows.index].isin(_WITHOUT_ZERO_SEQUENCE)] if table == "trafo" else rows
        lacks = rows.reindex(columns=columns).apply(pd.to_numeric, errors="coerce").isna()
        for column in {"s_sc_max_mva", "x0x_max"} & set(rows.columns) & set(columns):
            lacks[column] |= ~(pd.to_numeric(rows[column], errors="coerce") > 0)
        if lacks.any(axis=None):
            found.append(
                f"{table} {listing(rows.index[lacks.any(axis=1)])} has no "
                f"{listing(lacks.columns[lacks.any()])}. Add that to net.{table}."
            )
    known = groups.isin(_WITH_ZERO_SEQUENCE + _WITHOUT_ZERO_SEQUENCE)
    if len(unknown := net.trafo.index[~known & net.trafo.in_service.astype(bool)]):
        found.append(
            f"trafo {listing(unknown)} needs one of runpp_3ph's vector groups. Set its "
            'vector_group to "Dyn", "YNyn", "Yzn", "Yy", "Yd", "Dy" or "Dd", and its shift in '
            "shift_degree."
        )
    lacking = [table for table in _BALANCED_ONLY if net[table].in_service.any()]
    if lacking := lacking + ["FACTS"] * has_facts(net):
        found.append(
            f"there is no model in phases of its {listing(lacking)} elements. Replace them."
        )
    return found


def ungrounded(net: pp.pandapowerNet) -> dict[int, str]:
    """The buses from which no zero sequence returns, by position, each with cause and remedy."""
    groups, trafos = _vector_groups(net), net.trafo[net.trafo.in_service.astype(bool)]
    groups = groups[trafos.index]
    if not groups.isin(_WITHOUT_ZERO_SEQUENCE).any():
        return {}
    graph = pandapower.topology.create_nxgraph(net, include_trafos=trafos.index[groups == "ynyn"])
    grounds = {*net.ext_grid.bus[net.ext_grid.in_service.astype(bool)]}
    grounds |= {*trafos.lv_bus[groups.isin(("dyn", "yzn"))]}
    found: dict[int, str] = {}
    for zone in pandapower.topology.connected_components(graph):
        feeding = trafos[trafos.lv_bus.isin(zone) | trafos.hv_bus.isin(zone)]
        if (
            len(feeding := feeding[groups[feeding.index].isin(_WITHOUT_ZERO_SEQUENCE)])
            and not zone & grounds
        ):
            cause = (
                f"trafo {listing(feeding.index)} ({listing(feeding.vector_group.unique())}) gives "
                "no ground, so the currents of wye loads and inverters behind it cannot return. "
                'Make those "delta", or the vector group "Dyn".'
            )
            found |= dict.fromkeys(net.bus.index.get_indexer(list(zone)).tolist(), cause)
    return found


def _vector_groups(net: pp.pandapowerNet) -> pd.Series:
    """Without a clock number, as in "Dyn5", since shift_degree holds the shift."""
    groups = net.trafo.reindex(columns=["vector_group"]).vector_group
    return groups.astype(str).str.strip().str.lower().str.rstrip("0123456789")


class PhaseAdmittances(Admittances):
    conductors = 3

    def _set_options(self) -> None:
        net, groups = self.net, _vector_groups(self.net)
        super()._set_options()
        net._options["mode"] = "pf_3ph"
        net.trafo["vector_group"] = groups.where(groups.isin(_WITH_ZERO_SEQUENCE), "dd")
        for table, columns in _NEEDED.items():
            net[table][list(columns)] = net[table].reindex(columns=columns).astype(float)
        shunts = ["gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"]
        net.impedance[shunts] = net.impedance.reindex(columns=shunts).astype(float).fillna(0.0)
        for table in ("trafo3w", "xward"):  # none is in service
            net[table] = net[table].iloc[:0]

    def _matrices(self) -> np.ndarray:
        by_sequence = [two_ports(build_ppc(self.net, k)["branch"]) for k in range(3)]
        trafos = slice(*self.net._pd2ppc_lookups["branch"].get("trafo", (0, 0)))
        by_sequence[0][trafos] += _FAINT * by_sequence[1][trafos] * np.eye(2)
        in_phases = np.einsum("as,sbij,sc->biajc", _PHASES_OF, by_sequence, _SEQUENCES_OF)
        return np.asarray(in_phases.reshape(-1, 6, 6) * self.net.sn_mva)


def add_substation(equipment: Equipment, row: Any, bus: int, angle_degree: float) -> None:
    x = 3 * _VOLTAGE_FACTOR / row.s_sc_max_mva / math.hypot(row.rx_max, 1)
    negative = 1 / complex(row.rx_max * x, x)
    zero = 1 / (complex(row.r0x0_max, 1) * row.x0x_max * x)
    y = _PHASES_OF @ np.diag([zero, _IDEAL * negative, negative]) @ _SEQUENCES_OF
    points = equipment.points([bus])
    (branch,) = equipment.branches.add(points, y, is_lossy=False)
    currents = _IDEAL * negative * _PHASES_OF[:, 1] * cmath.rect(1, math.radians(angle_degree))
    equipment.add_substation("ext_grid", row, row.vm_pu, Source(points[0], currents, False, branch))
