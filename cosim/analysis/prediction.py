"""The cases of a study, gathered into one answer."""

import contextlib
import math
from functools import cache, cached_property
from typing import Any

import numpy as np

from agents import D2
from agents.registry import find_agent
from cosim.analysis import advice, tuning
from cosim.analysis.conditions import dominant_mode, gamma3_limit, gamma3_recommended, loop_gain
from cosim.analysis.devices import conflicts
from cosim.analysis.laws import Law, Laws, law_of
from cosim.analysis.moments import Moment, critical_ticks
from cosim.analysis.stability import Case, Start
from cosim.analysis.stages import critical_stages
from cosim.errors import RunError
from cosim.results.json_values import json_safe
from cosim.study.agent_keys import is_auto, with_gamma
from cosim.study.events import Stage
from cosim.study.prepare import Study
from grid.errors import PowerFlowError
from grid.model.capability import CAPABILITY, Capability, Offer
from grid.model.controls import CapacitorControl, Regulator, start_position

_SEVERITY = {"stable": 0, "uncertain": 1, "unstable": 2}


class Prediction:
    def __init__(self, study: Study) -> None:
        self.study = study
        self._unsolved: list[int] = []

    @cached_property
    def cases(self) -> list[Case]:
        """In order of time, leaving out the moments whose power flow has no solution."""
        study, cases = self.study, list[Case]()
        laws_at = cache(lambda tick: [law_of(inverter, tick) for inverter in study.inverters])
        for stage in critical_stages(study, lambda tick: laws_at(study.timeline.last_change(tick))):
            laws = laws_at(study.timeline.last_change(stage.start))
            weights = _with_all_headroom(study, laws).weights()
            ticks, ever_able = critical_ticks(study, stage, weights)
            start = self._start(stage, cases[-1] if cases else None)
            for tick in ticks:
                try:
                    cases.append(Case(Moment(study, tick), laws, start, ever_able))
                except PowerFlowError:
                    self._unsolved.append(tick)
        return cases

    def _start(self, stage: Stage, last: Case | None) -> Start:
        """As the last case ended, with the controls that events have set since."""
        study = self.study
        if not study.is_regulated:
            return Start(last.q if last else None)
        first = [start_position(control) for control in study.feeder.controls]
        both = np.array([last.positions, last.bare_positions] if last else [first] * 2)
        for other in study.timeline.stages:
            if (last.moment.stage.start if last else -1) < other.start <= stage.start:
                both[:, list(other.set_by_hand)] = list(other.set_by_hand.values())
        return Start(last.q, *both) if last else Start(bare_positions=both[1])

    @cached_property
    def steps(self) -> tuning.Steps:
        return tuning.recommend(self.study, self.cases)

    def settle_auto(self) -> None:
        """Replace each gamma = "auto" in the inverters' plans with a number."""
        study = self.study
        if not any(is_auto(spec) for i in study.inverters for spec in i.plan.phases.values()):
            return
        gamma3, gamma2 = self._automatic_steps()
        for k, inverter in enumerate(study.inverters):
            for tick, spec in inverter.plan.phases.items():
                if is_auto(spec):
                    gamma = (gamma2 if issubclass(find_agent(spec.agent), D2) else gamma3)[k]
                    inverter.plan.phases[tick] = with_gamma(spec, advice.rounded_down(gamma))
        for case in self.cases:
            tick = case.moment.tick
            case.with_gammas(np.array([law_of(i, tick).gamma for i in study.inverters]))

    def _automatic_steps(self) -> tuple[np.ndarray, np.ndarray]:
        study, count = self.study, len(self.study.inverters)
        if not self.cases:  # the run will fail, and say why; it only needs to start
            slopes = np.array([law_of(i, 0).curve.max_slope or 1.0 for i in study.inverters])
            gamma = gamma3_recommended(loop_gain(slopes, Moment(study, 0).x_without_load))
            return np.full(count, gamma), gamma * slopes / 2
        gamma3, gamma2 = np.full(count, self.steps.gamma3), self.steps.gamma2
        for case in self.cases:
            auto, d2 = np.array([law.auto for law in case.laws.each]), case.laws.of_kind("d2")
            gammas = tuning.automatic(case, self.steps)
            gamma2 = np.where(auto & d2, np.minimum(gamma2, gammas), gamma2)
            gamma3 = np.where(auto & ~d2, np.minimum(gamma3, gammas), gamma3)
        return gamma3, gamma2

    @cached_property
    def conflicts(self) -> list[str]:
        """Between the inverters and the tap and capacitor controls."""
        found: dict[str, str] = {}
        for case in (case for case in self.cases if case.is_known):
            with contextlib.suppress(PowerFlowError):
                found = conflicts(case.laws, case.moment, case.rest) | found
            case.moment.move_to(case.positions)
        return list(found.values())

    @property
    def final_q(self) -> np.ndarray | None:
        """The optimum under the run's last conditions, if those are steady and the laws known."""
        last = self.cases[-1] if self.cases and not self.study.varying else None
        if last and last.is_known and last.moment.tick == self.study.timeline.stages[-1].start:
            return last.q
        return None

    def summary(self) -> dict[str, Any]:
        study, cases = self.study, self.cases
        if not cases:
            raise RunError(
                f"The power flow found no solution at t = {self._unsolved[0] * study.step_s:.10g}"
                " s, so there is nothing to analyse. The load or PV is likely more than the "
                "feeder can carry: check load_scale, pv_scale, the profiles and the units."
            )
        judged = [(c, *c.verdict(), *dominant_mode(c.laws.weights(), c.worst)) for c in cases]
        case, verdict, reason, gain, shares = max(judged, key=lambda j: (_SEVERITY[j[1]], j[3]))
        if self._unsolved and verdict == "stable":
            when = self._unsolved[0] * study.step_s
            verdict, reason = "uncertain", f"The power flow has no solution at t = {when:.10g} s."
        local_gain, local_shares = case.local_gain()
        shares = local_shares if verdict == "unstable" else shares
        names = study.timeline.names
        has_gain = case.is_known and not case.laws.of_kind("own step").any()
        drivers = [k for k in np.argsort(-shares, kind="stable")[:10] if shares[k] >= 0.001]
        known = [c for c in cases if c.is_known]
        bus_v = [c.service_v for c in known]
        bare_v = [c.service_v_uncontrolled for c in cases]
        violations = [advice.against_violation(known, sign) for sign in (1, -1) if known]
        equilibrium = {
            "v_pu": dict(zip(names, case.v, strict=True)),
            "q_mvar": dict(zip(names, case.q, strict=True)),
            "p_mw": dict(zip(names, case.powers.real, strict=True)),
        }
        positions: dict[type, dict[str, float]] = {Regulator: {}, CapacitorControl: {}}
        for k, control in enumerate(study.feeder.controls):
            held = start_position(control, case.moment.stage.state)
            positions[type(control)][control.name] = (
                case.positions[k] if len(case.positions) else held
            )
        summary = {
            "scenario": study.name,
            "model": study.scenario.grid.model,
            "verdict": verdict,
            "reason": reason,
            "advice": [] if verdict == "stable" else advice.against_hunting(case, self.steps),
            "voltage_advice": list(filter(None, violations)),
            "time_s": case.moment.tick * study.step_s,
            "moments_examined": len(cases),
            "loop_gain": gain if has_gain else None,
            "loop_gain_at_equilibrium": local_gain if has_gain else None,
            **self._limits(case),
            "expected_steps_to_settle": case.steps_to_settle() if verdict == "stable" else None,
            "critical_inverters": {names[k]: shares[k] for k in drivers},
            "equilibrium": equilibrium if case.is_known else None,
            "v_min_pu": np.nanmin(bus_v) if known else None,
            "v_max_pu": np.nanmax(bus_v) if known else None,
            "v_min_uncontrolled_pu": np.nanmin(bare_v),
            "v_max_uncontrolled_pu": np.nanmax(bare_v),
            "radial": case.moment.is_tree,
            "taps": positions[Regulator],
            "capacitors": positions[CapacitorControl],
            "warnings": study.findings.warnings + self.conflicts,
            "notes": study.findings.notes + self._remarks(case),
        }
        return dict(json_safe(summary))

    def _limits(self, case: Case) -> dict[str, float | None]:
        x, laws = case.moment.x, case.laws
        ones = np.ones(len(x))
        tightest = max(self.cases, key=lambda c: loop_gain(ones, c.worst))
        try:
            at_rest, safe = tuning.ac_slope_limits(_on_ac(tightest))
        except PowerFlowError:
            at_rest = safe = math.nan
        acting = laws.can_act & (laws.slopes > 0)
        has_steps = case.is_known and acting.any()
        steps = {
            "gamma3_max": gamma3_limit(self.steps.gain),
            "gamma3_max_linear": gamma3_limit(loop_gain(laws.slopes * laws.can_act, x)),
            "gamma3_recommended": self.steps.gamma3,
            "gamma2_recommended": self.steps.gamma2[acting].min(initial=math.inf),
        }
        return {
            "slope_limit_linear": _inverse(loop_gain(ones, x)),
            "slope_limit_corollary": _inverse(np.abs(x).sum(axis=1).max()),
            "slope_limit_ac": at_rest,
            "slope_limit_safe": safe,
            **(steps if has_steps else dict.fromkeys(steps)),
        }

    def _remarks(self, case: Case) -> list[str]:
        remarks = []
        if not self.study.feeder.balanced:
            remarks.append(
                "The paper's theorems are for balanced feeders. The power flow's sensitivities "
                "stand in for X."
            )
        elif not case.moment.is_tree:
            remarks.append(
                "The network is meshed or holds a voltage at a generator, so the paper's tree "
                "theorems do not apply. The power flow's sensitivities stand in for X."
            )
        if any(inverter.noise_pu for inverter in self.study.inverters):
            remarks.append("The prediction leaves the noise out. q will jitter about it.")
        return remarks


def _with_all_headroom(study: Study, laws: list[Law]) -> Laws:
    s_mva = study.timeline.s_mva
    capabilities = np.array([tuple(Capability(s)) for s in s_mva], CAPABILITY)
    return Laws(laws, capabilities, Offer(0 * s_mva[None], -s_mva[None], s_mva[None]))


def _on_ac(case: Case) -> Case:
    if not case.moment.is_linear:
        return case
    return Case(Moment(case.moment.study, case.moment.tick, "ac"), case.laws.each)


def _inverse(value: float) -> float:
    return 1 / value if value else math.inf
