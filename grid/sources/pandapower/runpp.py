"""pandapower's own power flow, as a balanced feeder's reference."""

import copy
import warnings
from typing import Any

import numpy as np
import pandapower as pp

from grid.errors import PowerFlowError
from grid.model.devices import State

_SET_BY = {"line": "in_service", "switch": "closed", "trafo": "tap_pos", "capacitor": "step"}
_LOSSY = ("line", "trafo", "trafo3w", "impedance", "tcsc")
_CARRIED = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")


class Runpp:
    """``kept_mva`` is, by point, the power of the elements that stay in the network as they are."""

    def __init__(
        self, net: pp.pandapowerNet, kept_mva: np.ndarray, largest_y: float, state: State
    ) -> None:
        self._net = net = copy.deepcopy(net)
        self._kept_mva = kept_mva
        # Rounding in Y V sets a floor under the mismatch where a branch has almost no impedance.
        self._tolerance = max(1e-10, 4e-15 * largest_y) / net.sn_mva
        for device, position in state.items():
            table, row = device.origin
            column = _SET_BY.get(device.kind, "vm_pu")
            net[table].at[row, column] = type(net[table].at[row, column])(position)
            if device.remark:
                net[table].at[row, "tap_changer_type"] = "Ratio"
        for table in _CARRIED:
            net[table]["scaling"] = 0.0
        # pandapower sums these tables bus by bus, so one generator per bus can carry them all.
        self._carriers = pp.create_sgens(net, net.bus.index, p_mw=0.0)

    def __call__(self, s_mva: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
        net, buses = self._net, len(self._net.bus)
        carried = (s_mva - self._kept_mva)[:buses]
        net.sgen.loc[self._carriers, ["p_mw", "q_mvar"]] = np.c_[carried.real, carried.imag]
        guess = np.where(start[:buses] == 0, 1.0, start[:buses])
        # As lists: with an xward or a trafo3w, pandapower compares them to a string.
        warm: dict[str, Any] = {
            "init_vm_pu": np.abs(guess).tolist(),
            "init_va_degree": np.angle(guess, deg=True).tolist(),
        }
        options = {"tolerance_mva": self._tolerance, "max_iteration": 30}
        # pandapower's default start divides by each reactance, so it cannot come first.
        for init in (warm, {"init": "auto"}):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    pp.runpp(net, numba=False, lightsim2grid=False, **options, **init)
            except (pp.LoadflowNotConverged, FloatingPointError):
                continue
            return self._voltages(len(start)), self._losses_mw()
        raise PowerFlowError

    def _voltages(self, points: int) -> np.ndarray:
        net = self._net
        v = np.full(points, np.nan, complex)
        v[: len(net.bus)] = _phasors(net.res_bus.vm_pu, net.res_bus.va_degree)
        inner = _phasors(net.res_xward.vm_internal_pu, net.res_xward.va_internal_degree)
        v[len(net.bus) : len(net.bus) + len(inner)] = inner
        return v

    def _losses_mw(self) -> float:
        net = self._net
        in_switches = net.res_switch[net.switch.et == "b"].filter(["p_from_mw", "p_to_mw"])
        in_branches = sum(net[f"res_{table}"].pl_mw.sum() for table in _LOSSY)
        ward, v = net.xward, net.res_xward.vm_pu
        in_wards = (net.res_xward.p_mw - ward.ps_mw - ward.pz_mw * v**2)[ward.in_service & (v > 0)]
        return float(in_branches + in_switches.sum().sum() + in_wards.sum())


def _phasors(magnitude: Any, degrees: Any) -> np.ndarray:
    return np.asarray(magnitude.to_numpy(float) * np.exp(1j * np.deg2rad(degrees.to_numpy(float))))
