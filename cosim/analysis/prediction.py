"""The cases of a study, gathered into one answer."""

import contextlib
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from agents import D2
from agents.registry import find_agent
from cosim.analysis import tuning
from cosim.analysis.advice import Adviser, rounded_down
from cosim.analysis.case import Case, Start
from cosim.analysis.conditions import gamma3_recommended, loop_gain
from cosim.analysis.devices import conflicts
from cosim.analysis.laws import Law, Laws, law_of
from cosim.analysis.limits import limits_of
from cosim.analysis.moments import Moment, critical_ticks
from cosim.analysis.settling_steps import steps_to_settle
from cosim.analysis.stability import Verdict, verdict_of
from cosim.analysis.stages import critical_stages
from cosim.analysis.trial import Trial, has_plug_ins, trial_of
from cosim.analysis.voltage_advice import against_violation
from cosim.errors import RunError
from cosim.results.json_values import json_safe
from cosim.study.agent_keys import is_auto, with_gamma
from cosim.study.events import Stage
from cosim.study.prepare import Study
from grid.errors import PowerFlowError, listing
from grid.model.capability import CAPABILITY, Capability, Offer
from grid.model.controls import CapacitorControl, Regulator, start_position

MOST_TRIALS = 3
LEAST_SHARE = 0.001
"""Of the critical mode, for an inverter to be named."""
_SEVERITY = {"stable": 0, "uncertain": 1, "unstable": 2}


class Prediction:
    def __init__(self, study: Study, any_headroom: bool = False) -> None:
        """With ``any_headroom`` the sun may be other than the scenario's, so the night
        counts too.
        """
        self.study, self._any_headroom = study, any_headroom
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
            moments = [Moment(study, tick) for tick in ticks]
            if self._any_headroom:
                night = replace(stage, pv_scale=0 * stage.pv_scale)
                moments += [Moment(study, tick, stage=night) for tick in ticks]
            for moment in moments:
                try:
                    cases.append(Case(moment, laws, start, ever_able | self._any_headroom))
                except PowerFlowError:
                    self._unsolved.append(moment.tick)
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
                    inverter.plan.phases[tick] = with_gamma(spec, rounded_down(gamma))
        self.cases = [
            case.with_gammas(np.array([law_of(i, case.moment.tick).gamma for i in study.inverters]))
            for case in self.cases
        ]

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

    @cached_property
    def judged(self) -> tuple[Case, Verdict]:
        """The worst case."""
        verdicts = [(case, verdict_of(case)) for case in self.cases]
        case, verdict = max(verdicts, key=lambda pair: (_SEVERITY[pair[1].word], pair[0].gain))
        if self._unsolved and verdict.word == "stable":
            when = self.study.clock(self._unsolved[0] * self.study.step_s)
            verdict = Verdict("uncertain", f"The power flow has no solution at {when}.")
        return case, verdict

    def _trial(self, tries_plug_ins: bool) -> tuple[Case, Trial]:
        """At each uncertain case, the worst first, until one hunts."""
        worst, verdict = self.judged
        if verdict.word != "uncertain" or (has_plug_ins(worst) and not tries_plug_ins):
            return worst, Trial(None, "")
        others = [c for c in self.cases if c is not worst and verdict_of(c).word != "stable"]
        for case in [worst, *sorted(others, key=lambda case: -case.gain)][:MOST_TRIALS]:
            if (trial := trial_of(case)).outcome != "settles":
                return case, trial
        return worst, trial

    def summary(self, tries_plug_ins: bool = False) -> dict[str, Any]:
        """A run needs no trial of its plug-ins, which takes a process."""
        study, cases = self.study, self.cases
        if not cases:
            raise RunError(
                f"The power flow found no solution at t = {self._unsolved[0] * study.step_s:.10g}"
                " s, so there is nothing to analyse. The load or PV is likely more than the "
                "feeder can carry: check load_scale, pv_scale, the profiles and the units."
            )
        case, trial = self._trial(tries_plug_ins)
        verdict, reason = self.judged[1] if case is self.judged[0] else verdict_of(case)
        local, names = case.local, study.timeline.names
        channels, by_channel = (
            (local.channels, local.shares) if verdict == "unstable" else case.worst_mode()
        )
        shares = np.bincount(channels.inverter, by_channel, len(names))
        has_gain = case.is_known and not case.laws.of_kind("own step").any()
        drivers = [k for k in np.argsort(-shares, kind="stable")[:10] if shares[k] >= LEAST_SHARE]
        loop = "volt-watt" if by_channel @ channels.is_watt > 0.5 else "Volt/VAR"
        pieces = []
        if (verdict == "unstable" or trial.outcome == "hunts") and not _only_trips(case):
            pieces = Adviser(cases, case, self.steps).pieces()
        advice = [piece.sentence for piece in pieces]
        if advice and drivers:
            when = f", worst at {study.clock(case.moment.tick * study.step_s)}" * (len(cases) > 1)
            advice[0] += (
                f" It is the {loop} loop of {listing((names[k] for k in drivers), 4)}{when}."
            )
        last = cases[-1] if not study.varying else case
        known = [c for c in cases if c.is_known]
        bus_v = [c.service_v for c in known]
        bare_v = [c.service_v_uncontrolled for c in cases]
        violations = [against_violation(known, sign) for sign in (1, -1) if known]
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
            "reason": f"{reason} {trial.sentence}".strip(),
            "trial": trial.outcome,
            "advice": advice,
            "advice_overrides": [piece.overrides for piece in pieces],
            "voltage_advice": list(filter(None, violations)),
            "time_s": case.moment.tick * study.step_s,
            "time": study.clock(case.moment.tick * study.step_s),
            "agents": sorted({law.kind for c in cases for law in c.laws.each}),
            "critical_loop": loop,
            "moments_examined": len(cases),
            "loop_gain": case.gain if has_gain else None,
            "loop_gain_at_equilibrium": local.gain if has_gain else None,
            **limits_of(cases, case, self.steps),
            "expected_steps_to_settle": steps_to_settle(last) if verdict == "stable" else None,
            "critical_inverters": {names[k]: shares[k] for k in drivers},
            "equilibrium": equilibrium if case.is_known else None,
            "v_min_pu": np.nanmin(bus_v) if known else None,
            "v_max_pu": np.nanmax(bus_v) if known else None,
            "v_min_uncontrolled_pu": np.nanmin(bare_v),
            "v_max_uncontrolled_pu": np.nanmax(bare_v),
            "rating_mva": study.timeline.s_mva.sum(),
            "radial": case.moment.is_tree,
            "taps": positions[Regulator],
            "capacitors": positions[CapacitorControl],
            "warnings": study.findings.warnings + self.conflicts,
            "notes": study.findings.notes + self._remarks(case),
        }
        return dict(json_safe(summary))

    def _remarks(self, case: Case) -> list[str]:
        remarks = []
        if not self.study.feeder.balanced:
            remarks.append(
                "The paper's theorems are for balanced feeders. Here the verdict is by the circle "
                "criterion, which is checked by experiment."
            )
        elif not case.moment.is_tree:
            remarks.append(
                "The network is meshed or holds a voltage at a generator, so the paper's tree "
                "theorems do not apply. The power flow's sensitivities stand in for X."
            )
        if any(inverter.noise_pu for inverter in self.study.inverters):
            remarks.append("The prediction leaves the noise out. q will jitter about it.")
        return remarks


def _only_trips(case: Case) -> bool:
    return case.gain < 1 and not case.laws.of_kind("d2").any()


def _with_all_headroom(study: Study, laws: list[Law]) -> Laws:
    s_mva = study.timeline.s_mva
    capabilities = np.array([tuple(Capability(s)) for s in s_mva], CAPABILITY)
    return Laws(laws, capabilities, Offer(0 * s_mva[None], -s_mva[None], s_mva[None]))
