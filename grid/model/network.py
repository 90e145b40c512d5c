"""pandapower's model of a feeder in one switching state, as arrays."""

import copy
import threading
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower import idx_brch, idx_bus
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.errors import InputError, PowerFlowError

MOVING_ELEMENTS = ("load", "sgen", "storage")
"""The tables whose powers come with each tick. All other elements are part of the network."""

_FACTS = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")


class Network:
    """The admittance matrix over *nodes*, in p.u. on 1 MVA whatever the feeder's own base.

    Nodes are not buses: closed bus switches fuse buses, and open line switches add nodes.
    The first ``free`` nodes are solved for and the substations follow. Arrays of node powers
    and voltages have one more column, at index −1, which stands for every dead bus.
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        self._net = net = copy.deepcopy(net)
        self._lock = threading.Lock()
        for table in MOVING_ELEMENTS:
            net[table][["p_mw", "q_mvar"]] = 0.0
        buses = len(net.bus)
        try:
            model = self._build()
            admittance = model["Ybus"].tocsr() * net.sn_mva
            slack = model["ref"]
        except Exception as error:
            raise InputError(
                f"pandapower cannot build this network ({type(error).__name__}: {error}). It needs "
                "a substation in service, a base power, and complete line and transformer data; "
                "pandapower.diagnostic(net) finds most faults."
            ) from error
        self.size = admittance.shape[0]
        self.free = self.size - len(slack)
        others = np.setdiff1d(np.arange(self.size), slack)
        self._order = order = np.r_[others[_sparse_order(admittance[others][:, others])], slack]
        node = np.full(len(net._ppc["bus"]) + 1, -1)
        node[order] = np.arange(self.size)

        self._nodes = node[net._pd2ppc_lookups["bus"][net.bus.index]]
        self._nodes[~net.bus.in_service.to_numpy(bool)] = -1
        self.node_of_bus: np.ndarray = self._nodes[:buses]
        # pandapower sums these tables bus by bus, so one generator per bus can carry them all.
        self._carriers = pp.create_sgens(net, net.bus.index, p_mw=0.0)
        self.admittance = admittance[order][:, order].tocsc()
        self.v_slack = model["V"][slack]
        self.regulated = node[model["pv"]]
        self.fixed_mva = np.append(model["Sbus"][order] * net.sn_mva, 0)
        bus, branch = model["bus"][order], model["branch"].real
        self.shunt_mw = bus[:, idx_bus.GS]
        self.current_share = bus[:, idx_bus.CID_P] + 1j * bus[:, idx_bus.CID_Q]
        self.impedance_share = bus[:, idx_bus.CZD_P] + 1j * bus[:, idx_bus.CZD_Q]
        self.branch_ends = node[branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int)]
        self.branch_z = (branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]) / net.sn_mva
        length_km = np.zeros(len(model["branch_is"]))
        if "line" in net._pd2ppc_lookups["branch"]:
            length_km[slice(*net._pd2ppc_lookups["branch"]["line"])] = net.line.length_km
        self.branch_km = length_km[model["branch_is"]]
        self.has_facts = any(name in net and net[name].in_service.any() for name in _FACTS)
        if self.has_facts:  # a series device is in Y, but is none of pandapower's branches
            links = sparse.triu(self.admittance, 1).tocoo()
            known = set(map(frozenset, self.branch_ends.tolist()))
            new = [
                k
                for k, y in enumerate(links.data)
                if y and {links.row[k], links.col[k]} not in known
            ]
            self.branch_ends = np.r_[self.branch_ends, np.c_[links.row, links.col][new]]
            self.branch_z = np.r_[self.branch_z, -1 / links.data[new]]
            self.branch_km = np.r_[self.branch_km, np.zeros(len(new))]

    def _build(self) -> Any:
        """A power flow that stops before its first iteration leaves the model behind."""
        net = self._net
        self._runpp(init="flat", tolerance_mva=np.inf)
        if not sparse.issparse(net._ppc["internal"]["Ybus"]):
            # Only substations have supply, and then pandapower builds nothing. Give it a stub.
            root = net.res_bus.vm_pu.dropna().index[0]
            stub = pp.create_bus(net, net.bus.vn_kv[root])
            pp.create_line_from_parameters(net, root, stub, 1.0, 1.0, 1.0, 0.0, 1.0)
            self._runpp(init="flat", tolerance_mva=np.inf)
        return net._ppc["internal"]

    @cached_property
    def needs_runpp(self) -> str | None:
        """What the tuned path would not model exactly, if anything."""
        if self.has_facts:
            return "FACTS devices"
        if len(self.regulated):
            return "voltage-controlled generators"
        if self.current_share.any() or self.impedance_share.any():
            return "voltage-dependent loads"
        return None

    @cached_property
    def source_current(self) -> np.ndarray:
        """I₀, the substations' part of Y V at the free nodes."""
        return np.asarray(self.admittance[: self.free, self.free :] @ self.v_slack)

    @cached_property
    def factors(self) -> Any:
        """Y = L U over the free nodes, which are already in an order that keeps it sparse."""
        inner = self.admittance[: self.free, : self.free]
        return splu(inner, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @cached_property
    def v_no_load(self) -> np.ndarray:
        """Complex voltages without load: a start that knows every tap and phase shift."""
        return np.r_[self.factors.solve(-self.source_current), self.v_slack]

    def solve_with_runpp(self, s_mva: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
        """Complex node voltages and the losses in MW, by pandapower's Newton-Raphson."""
        net = self._net
        nodes, first_bus = np.unique(self._nodes, return_index=True)
        carried = np.zeros(len(net.bus), complex)
        carried[first_bus] = (s_mva - self.fixed_mva)[nodes]
        guess = np.append(start, 1.0)[self._nodes]
        # As lists: with an xward or a trafo3w, pandapower compares them to a string.
        warm = {
            "init_vm_pu": np.abs(guess).tolist(),
            "init_va_degree": np.angle(guess, deg=True).tolist(),
        }
        # Rounding in Y V sets a floor under the mismatch where a branch has almost no impedance.
        tolerance = max(1e-10, 2e-15 * np.abs(self.admittance.diagonal()).max()) / net.sn_mva
        with self._lock:
            net.sgen.loc[self._carriers, ["p_mw", "q_mvar"]] = np.c_[carried.real, carried.imag]
            # pandapower's default start divides by each reactance, so it cannot come first.
            for init in (warm, {"init": "auto"}):
                try:
                    self._runpp(tolerance_mva=tolerance, max_iteration=30, **init)
                except (pp.LoadflowNotConverged, FloatingPointError):
                    continue
                v = net._ppc["internal"]["V"][self._order]
                injected = (v * (self.admittance @ v).conj()).real
                return v, float(np.sum(injected - self.shunt_mw * np.abs(v) ** 2))
        raise PowerFlowError

    def _runpp(self, **options: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pp.runpp(self._net, numba=False, lightsim2grid=False, **options)


def _sparse_order(matrix: Any) -> np.ndarray:
    """A minimum-degree order, in which a tree factorises with no fill."""
    pattern = sparse.csc_matrix(matrix != 0, dtype=float)
    dominant = (pattern + pattern.shape[0] * sparse.identity(pattern.shape[0])).tocsc()
    return np.argsort(splu(dominant, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c)
