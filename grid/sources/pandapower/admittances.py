"""Each branch's own admittance matrix, as pandapower works it out.

pandapower builds one model per switching state. We have it build one in which every branch is
in service and stands alone, so that a `Topology` can join them in any state. That reads its
private ``_ppc``, which is why setup.cfg pins its minor version.
"""

import copy
import threading
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.build_branch import _build_branch_ppc
from pandapower.build_bus import _build_bus_ppc, _calc_shunts_and_add_on_ppc
from pandapower.pd2ppc import _init_ppc
from pandapower.pd2ppc_zero import _build_branch_ppc_zero
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from grid.errors import InputError

TAPPED = ("trafo", "trafo3w")
_FACTS = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")


def has_facts(net: pp.pandapowerNet) -> bool:
    return any(name in net and net[name].in_service.any() for name in _FACTS)


class Admittances:
    """Of a balanced network. Its points are the buses, and then those inside its equipment."""

    conductors = 1

    def __init__(self, original: pp.pandapowerNet) -> None:
        self._original, self._lock = original, threading.Lock()
        self.net = net = _standing_alone(original)
        self.at_tap = cache(self._at_tap)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._set_options()
                self.y, ppc = self._matrices(), build_ppc(net)
        except Exception as error:
            raise InputError(
                f"pandapower cannot build this network ({type(error).__name__}: {error}). It needs "
                "a substation in service, a base power, and complete line and transformer data; "
                "pandapower.diagnostic(net) finds most faults."
            ) from error
        self.spans: dict[str, tuple[int, int]] = dict(net._pd2ppc_lookups["branch"])
        """Each table's rows among the branches."""
        branch, bus = ppc["branch"].real, ppc["bus"]
        self.ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int)
        self.in_service = branch[:, idx_brch.BR_STATUS] > 0
        self.z = (branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]) / net.sn_mva
        self.point_shunts = bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]
        """The wards' impedances, and what a three-winding transformer has at its star point."""

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.net._options)

    def inner_points(self, table: str) -> np.ndarray:
        lookups = self.net._pd2ppc_lookups
        return np.asarray(lookups["bus"][lookups["aux"].get(table, [])], int)

    def _set_options(self) -> None:
        net = self.net
        given = {"init": "flat", "check_connectivity": False}
        defaults = {"algorithm": "nr", "calculate_voltage_angles": True, "max_iteration": "auto"}
        defaults |= {"tolerance_mva": 1e-8, "trafo_model": "t", "trafo_loading": "current"}
        defaults |= {"enforce_p_lims": False, "enforce_q_lims": False, "voltage_depend_loads": True}
        pp.auxiliary._init_runpp_options(
            net, **defaults, **given, passed_parameters=given, numba=False, lightsim2grid=False
        )

    def _matrices(self) -> np.ndarray:
        return two_ports(build_ppc(self.net)["branch"]) * self.net.sn_mva

    def _at_tap(self, position: float) -> np.ndarray:
        """The transformers' matrices, with each tap as near to ``position`` as it goes."""
        with self._lock, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for table in (table for table in TAPPED if len(self.net[table])):
                rows, own = self.net[table], self._original[table]
                reach = own.tap_min.astype(float), own.tap_max.astype(float)
                rows["tap_pos"] = (
                    (own.tap_pos.astype(float) * 0).fillna(0).add(position).clip(*reach)
                )
                rows["tap_changer_type"] = own.tap_changer_type.astype(object).fillna("Ratio")
            return self._matrices()[self.first_tapped : self._span_end(TAPPED)].copy()

    @property
    def first_tapped(self) -> int:
        return self._span_end(("line",))

    def _span_end(self, tables: tuple[str, ...]) -> int:
        return max((self.spans[table][1] for table in tables if table in self.spans), default=0)


def build_ppc(net: pp.pandapowerNet, sequence: int | None = None) -> Any:
    """pandapower's tables of buses and branches, before it drops and renumbers any."""
    net._is_elements = pp.auxiliary._select_is_elements_numba(net, sequence=sequence)
    ppc = _init_ppc(net, net._options["mode"], sequence)
    _build_bus_ppc(net, ppc, sequence)
    if sequence == 0:
        _build_branch_ppc_zero(net, ppc)
    else:
        _build_branch_ppc(net, ppc, sequence)
    _calc_shunts_and_add_on_ppc(net, ppc)
    return ppc


def two_ports(branch: np.ndarray) -> np.ndarray:
    """A 2 × 2 matrix for each row of pandapower's branch table. NaN where it lacks data."""
    branch = branch.real.copy()
    z = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
    used = [idx_brch.BR_B, idx_brch.BR_G, idx_brch.TAP, idx_brch.SHIFT]
    sound = np.isfinite(z) & (z != 0) & np.isfinite(branch[:, used]).all(axis=1)
    branch[:, idx_brch.BR_STATUS] = 1
    y = np.full((len(branch), 4), np.nan, complex)
    to_to, from_from, from_to, to_from = branch_vectors(branch[sound], sound.sum())
    y[sound] = np.c_[from_from, from_to, to_from, to_to]
    return y.reshape(-1, 2, 2)


def _standing_alone(original: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy with all buses in service, and none of the switches that are not branches."""
    net = pp.pandapowerNet(original)
    for key, table in original.items():
        if key not in ("profiles", "std_types"):
            net[key] = copy.deepcopy(table)
    net.bus["in_service"] = True
    net.switch = net.switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)].assign(closed=True)
    for table in ("shunt", "load", "sgen", "gen", *_FACTS):
        net[table] = net[table].iloc[:0]
    return net
