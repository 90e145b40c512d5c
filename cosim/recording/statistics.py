"""The summary's figures and the report's tables. They cover every tick, whatever is recorded."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.analysis.settling import classify, classify_noisy
from cosim.recording.envelope import Envelope
from cosim.recording.hunting import HuntingDetector
from cosim.recording.settling_time import Settling
from cosim.recording.voltages import VoltageTally
from cosim.study.prepare import Study
from cosim.tick.plant import Block

BUCKETS = 400


class Statistics:
    def __init__(self, study: Study) -> None:
        self._study, inverters = study, study.inverters
        self.ticks = 0
        count, self._s_mva = len(inverters), study.timeline.s_mva
        self._periods = np.array([inverter.plan.period for inverter in inverters])
        self._offsets = np.array([inverter.plan.offset for inverter in inverters])
        self._noise_pu = max(inverter.noise_pu for inverter in inverters)
        self._last_event = study.timeline.stages[-1].start
        self._steady_from = max(self._last_event, int(self._offsets.max()))
        self._end_ticks = max(1, min(4 * study.cycle, (study.steps - self._last_event) // 2))
        self._tail_ticks = max(4000 if count < 500 else 1000, 80 * study.cycle)

        edges = np.arange(0, study.steps, -(-study.steps // BUCKETS))
        self.controlled = VoltageTally(study, edges, self._end_ticks)
        self.uncontrolled = VoltageTally(study, edges, self._end_ticks)
        self._v, self._v_bare, self._q_max = (Envelope(edges, count) for _ in range(3))
        self._q = Envelope(edges, count, companion=True)
        self._hunting = HuntingDetector(
            study.timeline.names, self._s_mva, study.cycle, self._noise_pu
        )
        self._settling = Settling(self._last_event, study.steps, count)
        self._tail: list[np.ndarray] = []
        self._q_sum, self._saturated, self._clipped = np.zeros((3, count))
        self._any_saturated = 0
        self._previous_q_max = np.full((1, count), np.inf)

    def add(self, block: Block) -> None:
        start, q, q_max, v = block.start, block.q_mvar, block.q_max_mvar, block.v_pu
        v_bare = block.uncontrolled.inverter_v
        self.controlled.add(start, block.controlled)
        self.uncontrolled.add(start, block.uncontrolled)
        self._v.add(start, v)
        self._v_bare.add(start, v_bare)
        self._q.add(start, q, v)
        self._q_max.add(start, q_max)
        self._hunting.add(q, q_max, v, v_bare)
        if not self._study.varying:
            self._settling.add(start, q / self._s_mva)
        self._tail.append(np.stack([q, v]))
        while sum(part.shape[1] for part in self._tail[1:]) >= self._tail_ticks:
            del self._tail[0]

        size = np.abs(q)
        saturated = (size >= q_max * (1 - 1e-9)) & (q_max > 0)
        self._q_sum += size.sum(axis=0)
        self._saturated += saturated.sum(axis=0)
        self._any_saturated += int(saturated.any(axis=1).sum())
        shown = np.r_[self._previous_q_max, q_max[:-1]]
        if (beyond := np.abs(block.setpoint_mvar) > shown + 1e-12 * self._s_mva).any():
            since = block.ticks[:, None] - 1 - self._offsets
            self._clipped += (beyond & (since >= 0) & (since % self._periods == 0)).sum(axis=0)
        self._previous_q_max = q_max[-1:]
        self.ticks = start + len(block)

    def _tail_rows(self) -> np.ndarray:
        """q and v over the last ticks."""
        return np.concatenate(self._tail, axis=1)[:, -self._tail_ticks :]

    def _status(self) -> str:
        study = self._study
        if study.varying:
            return "oscillating" if self._hunting.count else "tracking"
        q, v = self._tail_rows()[:, -max(self.ticks - self._steady_from, 1) :]
        if not self._noise_pu:
            return classify(q / self._s_mva, study.cycle)
        return classify_noisy(v, study.cycle, self._noise_pu)

    def summary(self, complete: bool, optimum: np.ndarray | None) -> dict[str, Any]:
        step_s = self._study.step_s
        self._hunting.finish()
        status = self._status() if complete else "incomplete"
        end = self._tail_rows()[0, -self._end_ticks - 1 :] if self.ticks else np.zeros((1, 1))
        is_exact = status == "converged" and not self._noise_pu
        has_distance = complete and optimum is not None
        idle = {"reactive_energy_mvarh": 0.0, "time_saturated_s": 0.0, "time_hunting_s": 0.0}
        return {
            "status": status,
            "steps_to_settle": self._settling.steps(end[-1] / self._s_mva) if is_exact else None,
            "swing_mvar": np.ptp(end, axis=0).max(),
            "distance_to_optimum_mvar": np.abs(end[-1] - optimum).max() if has_distance else None,
            "clipped_setpoints": int(self._clipped.sum()),
            "hunting_episode_count": self._hunting.count,
            "hunting_episodes": self._hunting.episodes(step_s),
            "with_control": self.controlled.summary()
            | {
                "reactive_energy_mvarh": self._q_sum.sum() * step_s / 3600,
                "time_saturated_s": self._any_saturated * step_s,
                "time_hunting_s": self._hunting.ticks * step_s,
            },
            "without_control": self.uncontrolled.summary() | idle,
        }

    def by_inverter(self) -> dict[str, np.ndarray]:
        step_s = self._study.step_s
        q, v = self._tail[-1][:, -1] if self._tail else np.full((2, len(self._s_mva)), np.nan)
        return {
            "final_v_pu": v,
            "final_q_mvar": q,
            "reactive_energy_mvarh": self._q_sum * step_s / 3600,
            "time_saturated_s": self._saturated * step_s,
            "clipped_setpoints": self._clipped.astype(int),
        }

    def overview(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The extremes in each stretch of time: per inverter, and over all buses."""
        rows, count = self._v.filled, len(self._s_mva)
        time_s = self._v.edges[:rows] * self._study.step_s
        signals = {
            "v_low": self._v.low,
            "v_high": self._v.high,
            "v_uncontrolled_low": self._v_bare.low,
            "v_uncontrolled_high": self._v_bare.high,
            "q_low": self._q.low,
            "q_high": self._q.high,
            "v_at_q_low": self._q.at_low,
            "v_at_q_high": self._q.at_high,
            "q_max_low": self._q_max.low,
        }
        own = {"time_s": np.repeat(time_s, count), "inverter": np.tile(np.arange(count), rows)}
        own |= {name: values[:rows].ravel() for name, values in signals.items()}
        feeder = {"time_s": time_s}
        for name, tally in (("v", self.controlled), ("v_uncontrolled", self.uncontrolled)):
            feeder[f"{name}_low"] = tally.envelope.low[:rows, 0]
            feeder[f"{name}_high"] = tally.envelope.high[:rows, 1]
        return pd.DataFrame(own), pd.DataFrame(feeder)
