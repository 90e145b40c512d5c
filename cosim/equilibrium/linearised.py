"""The fleet at rest on the tangent, at many moments at once, and how that moves with its curves."""

from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from agents.law import Law, Rule
from cosim.equilibrium.sampling import by_stage
from cosim.equilibrium.sensitivities import Tangent
from cosim.equilibrium.snapshots import Snapshots
from cosim.study.prepare import Study
from grid.model.capability import STANDARD_Q

EXACT_PU, MOST_STEPS, ADJOINT_STEPS = 1e-6, 40, 12
ADJOINT_MISS = 2e-3
"""Of the gradient in q, which is near enough for a search direction."""
WORST_GAUGES, MOST_GAUGES = 3, 250
"""Of each moment and side, that are watched; and of all."""
TABLE_PU = np.linspace(0.75, 1.25, 1001)
"""Where the curves that stay as they are get looked up."""


class Curves(Protocol):
    """Those of the free inverters. ``v`` has a row for each moment."""

    def at(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """q over the rating, and how steeply it falls."""

    def gradient(self, v: np.ndarray, weights: np.ndarray) -> Self:
        """Of Σ weights · q, in each number that shapes them."""


C = TypeVar("C", bound=Curves)


class Fleet(NamedTuple):
    """``free`` are the inverters whose curves are sought. The others follow their ``tables``."""

    s_mva: np.ndarray
    free: np.ndarray
    fixed: np.ndarray
    tables: np.ndarray
    has_curve: np.ndarray

    @classmethod
    def of(cls, study: Study, laws: list[Law], free: np.ndarray) -> "Fleet":
        fixed = np.setdiff1d(np.arange(len(laws)), free)
        tables = np.zeros((len(fixed), len(TABLE_PU)))
        has_curve = np.array([law.rule not in (Rule.UNKNOWN, Rule.INTEGRAL) for law in laws])
        for table, k in zip(tables, fixed, strict=True):
            table[:] = [
                laws[k].curve(e) * has_curve[k] for e in (TABLE_PU - laws[k].v_nom_pu).tolist()
            ]
        return cls(study.timeline.s_mva, free, fixed, tables, has_curve)

    def wanted(self, curves: Curves, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """q in Mvar, and how steeply it falls."""
        if not len(self.fixed):
            q, slope = curves.at(v)
            return self.s_mva * q, self.s_mva * slope
        q, slope = np.empty((2, *v.shape))
        q[:, self.free], slope[:, self.free] = self.s_mva[self.free] * np.array(
            curves.at(v[:, self.free])
        )
        width = TABLE_PU[1] - TABLE_PU[0]
        place = ((v[:, self.fixed] - TABLE_PU[0]) / width).clip(0, len(TABLE_PU) - 1.001)
        left, right = (
            self.tables[np.arange(len(self.fixed)), place.astype(int) + k] for k in (0, 1)
        )
        q[:, self.fixed] = left + (right - left) * (place % 1)
        slope[:, self.fixed] = (left - right) / width
        return q, slope


class Rest(NamedTuple):
    v: np.ndarray
    q: np.ndarray
    slope: np.ndarray
    is_free: np.ndarray
    """Whether q is inside Ω, so that it follows the curve."""


class Model:
    """Moments of one topology. Every array has a row for each."""

    def __init__(
        self, study: Study, fleet: Fleet, tangent: Tangent, snapshots: Snapshots, shares: np.ndarray
    ) -> None:
        self.fleet, self.tangent, self.ticks, self.shares = fleet, tangent, snapshots.ticks, shares
        q = snapshots.q_mvar * fleet.has_curve  # what a plug-in does counts as part of the grid
        self.v = np.nan_to_num(snapshots.inverter_v, nan=1.0)
        self._v_idle = self.v - q @ tangent.of_inverters
        self.all_idle = snapshots.service_v - q @ tangent.of_gauges
        """Each service voltage without q."""
        self.gauges = _worth_watching(snapshots.service_v, self.all_idle)
        self.of_gauges = np.ascontiguousarray(tangent.of_gauges[:, self.gauges])
        self.gauges_idle = np.nan_to_num(self.all_idle[:, self.gauges], nan=1.0)
        timeline = study.timeline
        self.p_mw, self.q_min, self.q_max = np.zeros((3, *q.shape))
        for stage, rows in by_stage(study, self.ticks):
            idle = timeline.without_control(
                stage, timeline.factors(self.ticks[rows]), self.ticks[rows]
            )
            self.p_mw[rows], _, self.q_min[rows], self.q_max[rows] = idle
        level = self._v_idle.mean(axis=1)
        by_level = np.searchsorted(np.quantile(level, [1 / 3, 2 / 3]), level)
        self.of_losses = tangent.of_losses[by_level.clip(max=len(tangent.of_losses) - 1)]
        causes, effects = tangent.modes
        self._through = (causes[:, None, :] * effects.T[:, :, None]).reshape(len(causes), -1)

    @property
    def standard_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of Ω that a setting can ask for."""
        most = STANDARD_Q * self.fleet.s_mva
        return np.clip(-most, self.q_min, self.q_max), np.clip(most, self.q_min, self.q_max)

    def _answer(self, curves: Curves, v: np.ndarray, rows: np.ndarray | slice) -> Rest:
        wanted, slope = self.fleet.wanted(curves, v)
        q = wanted.clip(self.q_min[rows], self.q_max[rows])
        return Rest(v, q, slope * (q == wanted), q == wanted)

    def _cores(self, slope: np.ndarray) -> np.ndarray:
        """I + effects · diag(slope) · causes, for each row."""
        size = len(self.tangent.modes[1])
        return np.asarray(np.eye(size) + (slope @ self._through).reshape(-1, size, size))

    def rest(self, curves: Curves) -> Rest:
        """By Newton's method in the strongest modes, from the last solution. A step that does not
        help a moment is halved for it.
        """
        causes, effects = self.tangent.modes
        rows, pace = np.arange(len(self.v)), np.ones(len(self.v))
        own = self._answer(curves, self.v, rows)
        miss = self._v_idle + own.q @ self.tangent.of_inverters - own.v
        for _ in range(MOST_STEPS):
            if not len(rows := rows[np.abs(miss[rows]).max(axis=1) > EXACT_PU]):
                break
            slope, before = own.slope[rows], miss[rows]
            inner = np.linalg.solve(
                self._cores(slope).swapaxes(1, 2), ((before * slope) @ causes)[..., None]
            )
            step = before - inner[..., 0] @ effects
            tried = self._answer(curves, own.v[rows] + pace[rows, None] * step, rows)
            after = self._v_idle[rows] + tried.q @ self.tangent.of_inverters - tried.v
            helps = (np.square(after).sum(axis=1) < np.square(before).sum(axis=1)) | (
                pace[rows] < 0.1
            )
            for kept, new in zip((*own, miss), (*tried, after), strict=True):
                kept[rows[helps]] = new[helps]
            pace[rows] = np.where(helps, np.minimum(2 * pace[rows], 1), pace[rows] / 2)
        return own

    def gradient(self, curves: C, rest: Rest, by_q: np.ndarray) -> C:
        """Of a cost whose gradient in q is ``by_q``. With D the slopes, dq = (I + D S)⁻¹ ∂f."""
        (causes, effects), slope, fleet = self.tangent.modes, rest.slope, self.fleet
        inverse, adjoint = np.linalg.inv(self._cores(slope)), np.zeros_like(by_q)
        miss = by_q
        for _ in range(ADJOINT_STEPS):
            adjoint += miss - (inverse @ ((miss * slope) @ effects.T)[..., None])[..., 0] @ causes.T
            miss = by_q - adjoint - (adjoint * slope) @ self.tangent.of_inverters.T
            if np.linalg.norm(miss) <= ADJOINT_MISS * np.linalg.norm(adjoint):
                break
        weights = adjoint * rest.is_free * fleet.s_mva
        return curves.gradient(rest.v[:, fleet.free], weights[:, fleet.free])


def _worth_watching(*voltages: np.ndarray) -> np.ndarray:
    """The service voltages that are most often among the highest or the lowest."""
    v = np.concatenate(voltages)
    if v.shape[1] <= MOST_GAUGES:
        return np.arange(v.shape[1])
    ends = [
        np.argpartition(np.nan_to_num(way * v, nan=9), WORST_GAUGES)[:, :WORST_GAUGES]
        for way in (1, -1)
    ]
    gauges, counts = np.unique(ends, return_counts=True)
    return np.sort(gauges[np.argsort(-counts, kind="stable")[:MOST_GAUGES]])
