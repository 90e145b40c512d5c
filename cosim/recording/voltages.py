"""Voltages and losses over every tick of a run, with control or without."""

from typing import Any

import numpy as np

from cosim.recording.envelope import Envelope
from cosim.study.prepare import Study
from cosim.tick.block import Solved
from grid.compiling import compiled

ROUNDING_PU = 1e-9


class VoltageTally:
    """The run's *end* is its last ``end_ticks`` ticks, enough to hold a whole swing."""

    def __init__(self, study: Study, edges: np.ndarray, end_ticks: int) -> None:
        self._study = study
        self._end_start = study.steps - end_ticks
        self._buses = buses = study.feeder.buses
        self._least, self._most = (np.full(len(buses.service), x) for x in (np.inf, -np.inf))
        self.end_low, self.end_high = np.full((2, len(buses.service)), np.nan)
        """By service voltage."""
        self.ticks_outside = np.zeros(len(buses.labels), int)
        """By bus, on any of its phases."""
        self._unbalance = 0.0
        self.envelope = Envelope(edges, 2)
        self._any_outside = self._unsolved = 0
        self._losses_mw_sum, self._end_losses_mw = 0.0, np.full(1, np.nan)

    def add(self, solved: Solved) -> None:
        edges, readings, limits = solved.edges, solved.readings, self._study.scenario.limits
        spans, losses_mw, extremes = (
            np.diff(edges),
            readings.losses_mw,
            np.empty((len(edges) - 1, 2)),
        )
        band = limits.v_min_pu - ROUNDING_PU, limits.v_max_pu + ROUNDING_PU
        kept = self._least, self._most, self._buses.bus_of_service, self.ticks_outside
        self._any_outside += _tally(readings.values, spans, band, extremes, *kept)
        self.envelope.add(edges, extremes)
        self._unbalance = np.fmax.reduce(readings.unbalance, initial=self._unbalance)
        self._unsolved += int(spans[np.isnan(losses_mw)].sum())
        self._losses_mw_sum += float(np.nansum(losses_mw * spans))

        first = min(int(np.searchsorted(edges[1:], self._end_start, "right")), len(spans) - 1)
        end = readings.gauge_v[first:, : len(self._least)]
        if edges[0] <= self._end_start:  # until the end is reached, the latest row stands for it
            self.end_low, self.end_high, self._end_losses_mw = end[-1], end[-1], losses_mw[:0]
        self.end_low = np.fmin(self.end_low, np.fmin.reduce(end))
        self.end_high = np.fmax(self.end_high, np.fmax.reduce(end))
        ticks = np.maximum(np.diff(edges[first:].clip(self._end_start)), 1)
        self._end_losses_mw = np.r_[self._end_losses_mw, np.repeat(losses_mw[first:], ticks)]

    @property
    def low(self) -> np.ndarray:
        return np.where(np.isinf(self._least), np.nan, self._least)

    @property
    def high(self) -> np.ndarray:
        return np.where(np.isinf(self._most), np.nan, self._most)

    def summary(self) -> dict[str, Any]:
        labels, step_s = self._study.feeder.labels, self._study.step_s
        places = {}
        for end, values, pick in (
            ("min", self.low, np.nanargmin),
            ("max", self.high, np.nanargmax),
        ):
            gauge = None if np.isnan(values).all() else self._buses.service[pick(values)]
            places[f"v_{end}_bus"] = gauge and labels[gauge.bus]
            places[f"v_{end}_at"] = gauge and self._buses.title(gauge)
        outside = np.argsort(-self.ticks_outside, kind="stable")
        return {
            "v_min_pu": np.fmin.reduce(self.low),
            "v_max_pu": np.fmax.reduce(self.high),
            **places,
            "max_unbalance": self._unbalance,
            "final_v_min_pu": np.fmin.reduce(self.end_low),
            "final_v_max_pu": np.fmax.reduce(self.end_high),
            "time_outside_limits_s": self._any_outside * step_s,
            "buses_outside_limits": [labels[k] for k in outside if self.ticks_outside[k]],
            "losses_mwh": self._losses_mw_sum * step_s / 3600,
            "final_losses_mw": self._end_losses_mw.mean(),
            "time_unsolved_s": self._unsolved * step_s,
        }


@compiled
def _tally(
    values: np.ndarray,
    spans: np.ndarray,
    band: tuple[float, float],
    extremes: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    bus_of: np.ndarray,
    ticks_outside: np.ndarray,
) -> int:
    """Returns the ticks in which any voltage is outside the band. NaN counts nowhere."""
    any_outside = 0
    for row in range(len(spans)):
        v = values[row]
        for k in range(len(least)):
            least[k] = v[k] if v[k] < least[k] else least[k]
            most[k] = v[k] if v[k] > most[k] else most[k]
        low, high = extremes_of(v[: len(least)])
        extremes[row, 0], extremes[row, 1] = (low, high) if low <= high else (np.nan, np.nan)
        if low < band[0] or high > band[1]:
            any_outside += spans[row]
            counted = -1
            for k in range(len(least)):
                if (v[k] < band[0] or v[k] > band[1]) and bus_of[k] != counted:
                    counted = bus_of[k]
                    ticks_outside[counted] += spans[row]
    return any_outside


@compiled
def extremes_of(v: np.ndarray) -> tuple[float, float]:
    """Two at a time, since each comparison must wait for the last."""
    low = other_low = np.inf
    high = other_high = -np.inf
    for k in range(len(v) // 2 + len(v) % 2):
        one, other = v[k], v[len(v) - 1 - k]
        low, other_low = one if one < low else low, other if other < other_low else other_low
        high, other_high = one if one > high else high, other if other > other_high else other_high
    return min(low, other_low), max(high, other_high)
