"""Which points are phases and which are neutrals, by what the windings and the loads connect to.

A *conductor* is a set of points that lines and other series elements join, wire by wire.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid.model.elements import GROUND, Element
from grid.sources.opendss.circuit import WOUND, Primitive

EARTHED_UNDER = 0.25
"""Of a winding's own voltage. It tells which end is earthed, where the connection does not."""
_LAST_PHASE = 3


def components(count: int, links: Any) -> np.ndarray:
    """A number for each of ``count`` things, which is the same for those that pairs link."""
    ends = np.reshape(links, (-1, 2)).astype(int).T % count
    graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


class Conductors:
    """Its arrays run over the points. ``volts`` are those without load, and then the ground's."""

    def __init__(
        self,
        primitives: Sequence[Primitive],
        bus: np.ndarray,
        node: np.ndarray,
        volts: np.ndarray,
        elements: Sequence[Element],
    ) -> None:
        self._primitives, self._bus, self._volts = primitives, np.append(bus, -1), volts
        self.wires = np.reshape(list(self._wires()), (-1, 2)).astype(int)
        """The pairs of points that are joined. The ground is none of them."""
        grounded = self.wires[(self.wires == GROUND).any(axis=1)].max(axis=1)
        self.wires = self.wires[(self.wires != GROUND).all(axis=1)]
        self._conductor = components(len(bus), self.wires)

        stars, live, earthed = self._winding_ends()
        is_star = self._along([*stars, *grounded])
        is_wound = is_star | self._along([*live, *earthed])
        terminals = [terminal for element in elements for terminal in element.terminals]
        starts = self._along([terminal.start for terminal in terminals])
        ends = self._along([terminal.end for terminal in terminals])
        is_fed = np.isin(bus, bus[is_wound])
        without_supply = ~is_wound & (node <= _LAST_PHASE) & (starts | ~is_fed)
        self.is_phase = (self._along(live) & ~is_star) | without_supply

        carried = np.isin(np.arange(len(bus)), self.wires)
        self.is_loaded = np.isin(np.arange(len(bus)), [terminal[:2] for terminal in terminals])
        self.is_neutral = ~self.is_phase & np.where(
            carried, is_wound | ends, self.is_loaded & is_wound
        )
        """Not an unused wire, nor the floating star of a capacitor, a load or a bank."""

    def _along(self, points: Sequence[int]) -> np.ndarray:
        """Whether each point is on the conductor of any of these."""
        own = np.array(points, int)
        return np.isin(self._conductor, self._conductor[own[own != GROUND]])

    def _wires(self) -> Iterator[tuple[int, int]]:
        for each in self._primitives:
            if each.kind not in ("line", "reactor", "capacitor") or len(each.points) < 2:
                continue
            one, other = each.points
            is_shunt = self._bus[other.max()] in (-1, self._bus[one.max()]) or (
                len(set(other.tolist())) < len(other)
            )
            if each.kind == "line" or not is_shunt:
                yield from zip(one.tolist(), other.tolist(), strict=True)

    def _winding_ends(self) -> tuple[list[int], list[int], list[int]]:
        """Star points and centre taps; and the other ends, as they are live or earthed."""
        stars, live, earthed = list[int](), list[int](), list[int]()
        for each in self._primitives:
            if each.kind == "vsource":
                live += each.points[0].tolist()
                stars += each.points[1:].ravel().tolist()
            elif each.kind in WOUND:
                stars += _centre_taps(each)
                for points, (kv, is_delta) in zip(each.points, each.windings, strict=True):
                    ends, rated_volts = points.tolist(), 1e3 * kv
                    if each.phases > 1:
                        rated_volts /= math.sqrt(3)
                        last = ends.pop()  # a delta leaves it idle
                        stars += [last] * (each.kind == "transformer" and not is_delta)
                    is_live = np.abs(self._volts[ends]) > EARTHED_UNDER * rated_volts
                    for point, own in zip(ends, is_live, strict=True) if is_live.any() else ():
                        (live if own else earthed).append(point)
        return stars, live, earthed


def _centre_taps(transformer: Primitive) -> list[int]:
    """Where one winding of a single phase ends and an equal one begins."""
    if transformer.phases > 1:
        return []
    windings = list(zip(transformer.points.tolist(), transformer.windings, strict=True))
    return [
        one[1]
        for k, (one, rated) in enumerate(windings)
        for other, same in windings[k + 1 :]
        if one[1] == other[0] and rated[0] == same[0]
    ]
