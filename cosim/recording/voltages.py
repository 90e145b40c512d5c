"""Voltages and losses over every tick of a run, with control or without."""

from typing import Any

import numpy as np

from cosim.recording.envelope import Envelope
from cosim.study.prepare import Study
from grid.flow.readings import Readings


class VoltageTally:
    """The run's *end* is its last ``end_ticks`` ticks, enough to hold a whole swing."""

    def __init__(self, study: Study, edges: np.ndarray, end_ticks: int) -> None:
        self._study = study
        self._end_start = study.steps - end_ticks
        self._buses = buses = study.feeder.buses
        self.low, self.high, self.end_low, self.end_high = np.full((4, len(buses.service)), np.nan)
        """By service voltage."""
        self.ticks_outside = np.zeros(len(buses.labels), int)
        """By bus, on any of its phases."""
        self._unbalance = 0.0
        self.envelope = Envelope(edges, 2)
        self._any_outside = self._unsolved = 0
        self._losses_mw_sum, self._end_losses_mw = 0.0, np.full(1, np.nan)

    def add(self, start: int, readings: Readings) -> None:
        # Bus by bus in memory, which suits the reductions over rows and over columns alike.
        bus_v, losses_mw = (
            np.asfortranarray(readings.gauge_v[:, : len(self.low)]),
            readings.losses_mw,
        )
        self._unbalance = np.fmax.reduce(readings.unbalance, initial=self._unbalance)
        low, high = np.fmin.reduce(bus_v), np.fmax.reduce(bus_v)
        self.low, self.high = np.fmin(self.low, low), np.fmax(self.high, high)
        extremes = np.c_[np.fmin.reduce(bus_v, axis=1), np.fmax.reduce(bus_v, axis=1)]
        self.envelope.add(start, extremes)
        limits = self._study.scenario.limits
        least, most = limits.v_min_pu - 1e-9, limits.v_max_pu + 1e-9
        if len(suspects := np.flatnonzero((low < least) | (high > most))):
            outside = (bus_v[:, suspects] < least) | (bus_v[:, suspects] > most)
            buses, firsts = np.unique(self._buses.bus_of_service[suspects], return_index=True)
            self.ticks_outside[buses] += np.logical_or.reduceat(outside, firsts, axis=1).sum(axis=0)
            self._any_outside += int(outside.any(axis=1).sum())
        end = bus_v[min(max(self._end_start - start, 0), len(bus_v) - 1) :]
        if start <= self._end_start:  # until the end is reached, the latest row stands for it
            self.end_low, self.end_high, self._end_losses_mw = end[-1], end[-1], losses_mw[:0]
        self.end_low = np.fmin(self.end_low, np.fmin.reduce(end))
        self.end_high = np.fmax(self.end_high, np.fmax.reduce(end))
        self._unsolved += int(np.isnan(losses_mw).sum())
        self._losses_mw_sum += float(np.nansum(losses_mw))
        self._end_losses_mw = np.r_[self._end_losses_mw, losses_mw[-len(end) :]]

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
