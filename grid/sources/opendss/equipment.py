"""A circuit's matrices as branches in p.u., and the devices that switch and set them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from grid.model.branches import BranchList
from grid.model.devices import Device, End, Kind, Setting, Source
from grid.model.elements import GROUND, Element
from grid.model.ratings import Rating, rating
from grid.sources.opendss.circuit import WOUND, Primitive
from grid.units import VA_PER_MVA

_FAINT_PU = 1e-12
"""Ties a point that only loads reach, such as their floating star, to its bus."""


class Equipment:
    def __init__(
        self, primitives: list[Primitive], base_volts: np.ndarray, bus_of_point: np.ndarray
    ) -> None:
        self._base_volts, self._bus_of_point = np.append(base_volts, 0), bus_of_point
        self.branches, self.devices = BranchList(), list[Device]()
        self.device_of: dict[tuple[str, str], Device] = {}
        """By OpenDSS's class and name."""
        self._branch_of: dict[tuple[str, str], int] = {}
        self.ratings: list[Rating] = []
        self._reached = {GROUND}
        lengths = [each.length_km for each in primitives if each.kind == "line"]
        self.has_lengths = bool(np.nansum(lengths) and not np.isnan(lengths).any())
        for primitive in primitives:
            self._add(primitive)

    def _add(self, each: Primitive) -> None:
        points = each.points.ravel()
        self._reached |= set(points.tolist())
        base = self._base_volts[points]
        to_pu = np.outer(base, base) / VA_PER_MVA
        terminals, conductors = each.points.shape
        paths = np.ones((conductors,) * 2) if each.kind in WOUND else np.eye(conductors)
        is_line = each.kind == "line"
        (branch,) = self.branches.add(
            points,
            each.y * to_pu,
            np.kron(1 - np.eye(terminals), paths),
            length_km=is_line and (each.length_km if self.has_lengths else 1.0),
            is_lossy=each.kind in ("line", *WOUND)
            or ((each.points[1:] != GROUND).any() and each.kind != "vsource"),
        )
        self._branch_of[each.kind, each.name] = branch
        setting = each.y_at and Setting(
            self.branches.entries(branch), partial(_in_pu, each.y_at, to_pu)
        )
        if is_line:  # one that is open at some conductors is in its matrix already
            self._device("line", each, float(each.enabled), setting).gates = [branch]
        elif each.tap:
            device, tap = self._device("trafo", each, each.position, setting), each.tap
            device.tapped_end, device.tap_step = tap.winding - 1, tap.step
            if tap.step > 0:
                device.lowest, device.highest = (
                    round((t - 1) / tap.step, 9) for t in (tap.least, tap.most)
                )
            else:
                device.obstacle = f"transformer {each.name} has no taps. Give it mintap and maxtap."
        elif each.kind == "capacitor":
            device = self._device("capacitor", each, each.position, setting)
            device.lowest, device.highest = 0, each.steps
        elif each.volts is not None:
            own = points != GROUND
            currents = (each.y @ each.volts) * base / VA_PER_MVA
            self._device("substation", each, each.position).source = Source(
                points[own], currents[own], False, branch
            )

    def _device(
        self, kind: Kind, each: Primitive, position: float, setting: Setting | None = None
    ) -> Device:
        buses = tuple(
            int(self._bus_of_point[own.max()]) for own in each.points if own.max() != GROUND
        )
        position = (
            round(position) if math.isclose(position, round(position), abs_tol=1e-6) else position
        )
        device = Device(kind, each.name, None, float(position), buses, setting=setting)
        if kind in ("line", "trafo"):
            device.ends = [self.end_of(each, k) for k in range(len(each.points))]
            self.ratings.append(
                rating(f"{each.kind}.{each.name}", device.ends, [each.rated_amperes])
            )
        self.devices.append(device)
        self.device_of[each.kind, each.name] = device
        return device

    def end_of(self, each: Primitive, terminal: int) -> End:
        point, first = each.points[terminal].max(), terminal * each.points.shape[1]
        return End(
            int(self._bus_of_point[point]),
            self._branch_of[each.kind, each.name],
            range(first, first + each.phases),
            VA_PER_MVA / (self._base_volts[point] or math.inf),
        )

    def tie_loose_points(self, elements: list[Element]) -> None:
        across = np.array([[1, -1], [-1, 1]])
        for terminal in (terminal for element in elements for terminal in element.terminals):
            if not {terminal.start, terminal.end} <= self._reached:
                self.branches.add([terminal.start, terminal.end], _FAINT_PU * across)


def _in_pu(y_at: Callable[[float], np.ndarray], to_pu: np.ndarray, position: float) -> np.ndarray:
    return (y_at(position) * to_pu).ravel()
