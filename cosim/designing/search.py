"""The search: fit on the tangent, lay that through the full model anew, and confirm by a run."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.analysis.prediction import Prediction
from cosim.designing.candidates import HIGHEST_GAIN, USUAL_TIME_S, Candidate, settle_response_time
from cosim.designing.confirmation import Confirmation
from cosim.designing.curves import CATEGORY_B, RAMPS, Curves, bounds_of
from cosim.designing.fitting import FIRST_PRICE, Fit, Fitter, Goal
from cosim.designing.rewriting import to_run_here, with_settings
from cosim.designing.unseen_days import Split
from cosim.designing.voltage_holding import holding_curves
from cosim.equilibrium.laws import law_of
from cosim.equilibrium.linearised import Fleet, Model
from cosim.equilibrium.sampling import Sample, by_stage, draw_moments
from cosim.equilibrium.sensitivities import Tangent
from cosim.equilibrium.snapshots import Snapshots, at_rest, joined
from cosim.errors import RunError
from cosim.scenario.loading import Draft
from cosim.study.prepare import Study, prepare
from grid.model.devices import SWITCHING

MARGIN_PU = 0.001
OF_ALLOWED = 0.95
"""The fit aims at this much of the time outside that is allowed."""
RELAYINGS = 2
"""How often the tangent is laid anew through the full model at rest, before any run."""
MOST_RUNS, RUNS_WORK = 4, 200_000_000
"""A design that breaks the limits in its run is fitted again, within so many voltages in all."""
FORESEEN, HOPELESS = 1.5, 0.1
"""Nor is it, if the fit foresaw a breach of that size, and it is one that no margin will mend."""
FLATTENINGS = 4
Show = Callable[[str, float], None]
"""Takes what is being done, and how much of that is done."""


@dataclass
class Brief:
    draft: Draft
    study: Study
    """The user's own."""
    free: np.ndarray
    allowed: float
    split: Split
    show: Show


class Search:
    def __init__(self, brief: Brief) -> None:
        self.brief, self._ranges = brief, brief.study.scenario.design
        start = CATEGORY_B.clip(*bounds_of(self._ranges))[:, None]
        self.study = study = self._prepared(self._tables(start, USUAL_TIME_S))
        self._laws = [law_of(inverter, 0) for inverter in study.inverters]
        self.fleet = Fleet.of(study, self._laws, brief.free)
        brief.show("Choosing moments", 0)
        self.seen = draw_moments(study, brief.split.is_seen)
        self.unseen = (
            draw_moments(study, brief.split.is_unseen) if brief.split.name != "none" else None
        )
        self._tangents: dict[object, Tangent] = {}
        idle = np.zeros((len(self.seen.ticks), len(study.inverters)))
        self.idle = at_rest(study, self.seen.ticks, idle, idle + np.inf)

    def _tables(self, numbers: np.ndarray, time_s: float) -> dict[str, Any]:
        brief = self.brief
        curves = Curves(*np.broadcast_to(numbers, (len(numbers), len(brief.free))))
        settings = {
            brief.study.timeline.names[inverter]: curves.keys_of(k) | {"response_time_s": time_s}
            for k, inverter in enumerate(brief.free)
        }
        return with_settings(brief.draft.tables, brief.study, settings)

    def _prepared(self, tables: dict[str, Any]) -> Study:
        return prepare(self.brief.draft._replace(tables=to_run_here(tables)), like=self.brief.study)

    def models(self, snapshots: Snapshots, sample: Sample) -> list[Model]:
        """One for each topology. Snapshots beyond the sample stand for no time of their own."""
        study = self.study
        snapshots = snapshots.taken(~np.isnan(snapshots.service_v).all(axis=1))
        by_tick = dict(zip(sample.ticks.tolist(), sample.shares.tolist(), strict=True))
        shares = np.array([by_tick.get(tick, 0.0) for tick in snapshots.ticks.tolist()])
        groups: dict[object, list[int]] = {}
        for stage, rows in by_stage(study, snapshots.ticks):
            switched = (pair for pair in stage.state.items() if pair[0].kind in SWITCHING)
            groups.setdefault(frozenset(p for p in switched if p[1] != p[0].position), []).extend(
                rows
            )
        models = []
        for key, own in groups.items():
            part = snapshots.taken(np.array(own))
            if key not in self._tangents:
                self.brief.show("Finding sensitivities", 0)
                by_level = part.ticks[np.argsort(np.nan_to_num(part.inverter_v).mean(axis=1))]
                ticks = by_level[(len(own) * np.array([1, 3, 5])) // 6].tolist()
                self._tangents[key] = Tangent(study, list(dict.fromkeys(ticks)))
            models.append(Model(study, self.fleet, self._tangents[key], part, shares[own]))
        return models

    def _relaid(self, fitter: Fitter, fit: Fit) -> Snapshots:
        parts = []
        for model in fitter.models:
            rest, p_max_mw = model.rest(fitter.curves(fit.numbers)), np.full(model.v.shape, np.inf)
            for k, law in enumerate(self._laws):
                if law.watt_curve:
                    p_max_mw[:, k] = np.interp(rest.v[:, k], *np.transpose(law.watt_curve.points))
            parts.append(at_rest(self.study, model.ticks, rest.q, p_max_mw))
        return joined(parts)

    def best(self, what: str, start: np.ndarray, own: Confirmation | None) -> Candidate:
        """``start`` has a column for each free inverter, or one for all."""
        brief, limits, steps = self.brief, self.study.scenario.limits, itertools.count(1)
        goal = Goal(limits.v_min_pu, limits.v_max_pu, MARGIN_PU, OF_ALLOWED * brief.allowed)
        fitter = Fitter(
            self.models(self.idle, self.seen),
            goal,
            bounds_of(self._ranges),
            lambda: brief.show(f"Fitting {what}", 1 - 0.9 ** next(steps)),
        )
        fit = fitter.at_price(start, FIRST_PRICE)
        for _ in range(RELAYINGS):
            fitter.models = self.models(self._relaid(fitter, fit), self.seen)
            fit = fitter.fit(fit.numbers, fit.price)
        tried, wanted = list[Candidate](), self.seen.ticks
        while True:
            fit, candidate = self._confirmed(what, fitter, fit, wanted, is_quick=bool(tried))
            tried.append(candidate)
            run, breach = candidate.confirmation, candidate.score(brief.allowed)[1].breach
            is_foreseen = breach <= FORESEEN * fit.score.breach and fit.score.breach > HOPELESS
            is_stalled = min(tried, key=lambda c: c.score(brief.allowed)) is not candidate
            if (
                is_foreseen
                or is_stalled
                or not (run and breach and len(tried) < min(MOST_RUNS, RUNS_WORK / run.work))
            ):
                break
            snapshots = joined([run.snapshots, *run.breaches * (not brief.allowed)])
            snapshots = snapshots.taken(brief.split.is_seen(snapshots.ticks))
            wanted, fitter.models = snapshots.ticks, self.models(snapshots, self.seen)
            margin_pu, allowed = goal.margin_pu + MARGIN_PU / 2, goal.allowed * OF_ALLOWED
            fitter.goal = goal = goal._replace(margin_pu=margin_pu, allowed=allowed)
            fit = fitter.fit(fit.numbers, fit.price)
        if own and self.study.is_regulated:
            for numbers in holding_curves(own, brief.free, fitter.bounds):
                if all(candidate.score(brief.allowed)[1].breach for candidate in tried):
                    numbers = numbers if start.shape[1] > 1 else numbers.mean(axis=1, keepdims=True)
                    holding = fit._replace(numbers=numbers)
                    tried.append(self._confirmed(what, fitter, holding, wanted, is_quick=True)[1])
        return min(tried, key=lambda candidate: candidate.score(brief.allowed))

    def _confirmed(
        self, what: str, fitter: Fitter, fit: Fit, wanted: np.ndarray, is_quick: bool
    ) -> tuple[Fit, Candidate]:
        """If even the longest response time leaves the loop too lively, the ramps get longer."""
        least_s, most_s = self._ranges.of("response_time_s")
        times_s = least_s if is_quick else min(max(least_s, USUAL_TIME_S), most_s), most_s
        for tries_left in reversed(range(FLATTENINGS)):
            self.brief.show(f"Judging {what}", 0)
            prediction = Prediction(self._prepared(self._tables(fit.numbers, most_s)))
            prediction.settle_auto()
            time_s = settle_response_time(prediction, self.brief.free, times_s, is_quick)
            gain = max((case.gain for case in prediction.cases), default=0.0)
            if gain <= HIGHEST_GAIN or not (tries_left and _flatten(fitter, fit, gain)):
                break
            fit = fitter.fit(fit.numbers.clip(*fitter.bounds[..., None]), fit.price)
        return fit, self.candidate(what, self._tables(fit.numbers, time_s), prediction, wanted)

    def candidate(
        self, what: str, tables: dict[str, Any], prediction: Prediction, wanted: np.ndarray
    ) -> Candidate:
        study, verdict, gain = prediction.study, "uncertain", np.nan
        if prediction.cases:
            case, (verdict, _) = prediction.judged
            gain = case.gain
        wanted = np.union1d(wanted, self.unseen.ticks) if self.unseen else wanted
        try:
            run = Confirmation(study, self.brief.split, wanted)
            run.run(lambda tick: self.brief.show(f"Running {what}", tick / study.steps))
        except RunError:
            return Candidate(tables, study, verdict, gain, None)
        return Candidate(tables, study, verdict, gain, run)


def _flatten(fitter: Fitter, fit: Fit, gain: float) -> bool:
    """Narrow the bounds, so that no curve is as steep as the fit's were. False if none can be."""
    curves, (least, most) = fitter.curves(fit.numbers), fitter.bounds
    slopes = np.maximum(curves.q1 / curves.ramp_below, curves.q4 / curves.ramp_above)
    steepest, before = 0.95 * HIGHEST_GAIN * slopes.mean() / min(gain, 100), fitter.bounds.copy()
    q_shares = slice(RAMPS.stop, None)
    least[RAMPS] = np.clip(most[q_shares] / max(steepest, 1e-9), least[RAMPS], most[RAMPS])
    most[q_shares] = np.clip(steepest * least[RAMPS], least[q_shares], most[q_shares])
    return not np.array_equal(before, fitter.bounds)
