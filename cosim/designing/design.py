"""`design`: work out the settings, and show that they hold."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.analysis.prediction import Prediction
from cosim.designing import comparison, folder
from cosim.designing.candidates import Candidate
from cosim.designing.confirmation import Confirmation, Totals
from cosim.designing.curves import CATEGORY_B, bounds_of
from cosim.designing.remedies import remedies
from cosim.designing.rewriting import to_run_here
from cosim.designing.search import Brief, Search
from cosim.designing.unseen_days import later_start, split_of
from cosim.equilibrium.sampling import excess_pu
from cosim.errors import RunError, ScenarioError
from cosim.exports.settings_table import busy_at_nominal, settings_table
from cosim.reporting.design_text import design_text
from cosim.reporting.progress import progress_of_phases
from cosim.results.json_values import json_safe
from cosim.results.writing import sole_writer
from cosim.scenario.loading import ScenarioLike, read_draft
from cosim.study.grounding import missing_ground
from cosim.study.limits import limits_summary
from cosim.study.prepare import Study, prepare
from grid.errors import PowerFlowError, suggestion

MOSTLY = 3


@dataclass(frozen=True, repr=False)
class Design:
    """``scenario`` is a dict that `run` takes, and ``settings`` has a row for each inverter."""

    scenario: dict[str, Any]
    settings: pd.DataFrame
    summary: dict[str, Any]
    folder: Path | None = None

    def __repr__(self) -> str:
        return design_text(self.summary)


def design(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    uniform: bool = False,
    only: Sequence[str] | str | None = None,
    allow_outside: float | str = 0.0,
    hold_out: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Design:
    """Choose each inverter's IEEE 1547 curve and response time, and confirm them by a run.

    ``uniform`` gives all one setting, and ``only`` names those that may change. ``allow_outside``
    is the share of the time that may be spent outside the limits, as 0.01 or "1%". ``hold_out`` is
    "days", "weeks" or "none": every second one is kept from the fit.
    """
    path, allowed = None if out is None else Path(out).absolute(), _share(allow_outside)
    if path:
        folder.check_free(path, overwrite)
    draft = read_draft(scenario, overrides)
    study = prepare(draft._replace(tables=to_run_here(draft.tables)))
    with progress_of_phases(progress) as show:
        brief = Brief(draft, study, _free(study, only), allowed, split_of(study, hold_out), show)
        try:
            chosen, summary = _work_out(brief, uniform, looks_later=hold_out is None)
        except PowerFlowError:
            cause = missing_ground(study.timeline)
            raise RunError(
                "The power flow has no solution, so there is nothing to design. "
                + (cause or "Check load_scale, pv_scale, the profiles and the units.")
            ) from None
    names = {study.timeline.names[k] for k in brief.free if not summary["kept_own_settings"]}
    settings = settings_table(chosen.study, names)
    summary["notes"] += busy_at_nominal(settings)
    result = Design(chosen.tables, settings, summary, path)
    if path:
        with sole_writer(path):
            folder.check_free(path, overwrite)  # another may have come and gone meanwhile
            folder.write(path, chosen, result.settings, summary)
    return result


def _share(value: float | str) -> float:
    text = str(value).strip().replace(",", ".")
    with contextlib.suppress(ValueError):
        if 0 <= (share := float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)) < 1:
            return share
    raise ScenarioError(
        f"--allow-outside should be a share of the time, as 1% or 0.01, not {value}."
    )


def _free(study: Study, only: Sequence[str] | str | None) -> np.ndarray:
    names = study.timeline.names
    if only is None:
        return np.arange(len(names))
    wanted = []
    for given in [only] if isinstance(only, str) else only:
        parts = [given] if given in names else [part.strip() for part in given.split(",")]
        wanted += [part if part in names else study.feeder.spelling(part) for part in parts]
    if unknown := [name for name in wanted if name not in names] or ([] if wanted else [""]):
        raise ScenarioError(
            *(f'--only: there is no inverter "{n}". {suggestion(n, names)}' for n in unknown)
        )
    return np.flatnonzero(np.isin(names, wanted))


def _work_out(brief: Brief, uniform: bool, looks_later: bool) -> tuple[Candidate, dict[str, Any]]:
    study, search = brief.study, Search(brief)
    prediction = Prediction(study)
    prediction.settle_auto()
    own = search.candidate("your settings", brief.draft.tables, prediction, search.seen.ticks)
    start = CATEGORY_B.clip(*bounds_of(study.scenario.design))[:, None]
    for_all = search.best("one setting for all", start, own.confirmation)
    chosen = for_all
    if not uniform and len(brief.free) > 1:
        each = search.best(
            "each inverter's", np.repeat(start, len(brief.free), axis=1), own.confirmation
        )
        chosen = min(each, for_all, key=lambda candidate: candidate.score(brief.allowed))
    if is_kept := comparison.is_worse(chosen, own, brief.allowed):
        chosen = own
    if not (run := chosen.confirmation):
        raise PowerFlowError
    brief.show("Finding the bound", 0)
    candidates = {"own": own, "uniform": for_all, "designed": chosen}
    runs = {name: candidate.confirmation for name, candidate in candidates.items()}
    bound = comparison.bound_on(search, run, search.seen)
    tables, unseen = {"fitted": comparison.compared(runs, 0, bound)}, None
    if search.unseen:
        unseen = f"every second {brief.split.name[:-1]}"
        tables["unseen"] = comparison.compared(
            runs, 1, comparison.bound_on(search, run, search.unseen)
        )
    elif looks_later and (later := _on_later_days(brief, candidates)):
        unseen = "the same hours of the next day"
        tables["unseen"] = comparison.compared(later, 0, None)
    whole = comparison.figures(run.controlled.sum(axis=0), study.step_s)
    keeps_voltages = not chosen.score(brief.allowed, slice(None))[1].breach
    overloaded_s = Totals(*run.controlled.sum(axis=0)).late_overloaded * study.step_s
    summary = {
        "scenario": study.name,
        "verdict": chosen.verdict,
        "loop_gain": chosen.gain,
        "verdicts": {name: candidate.verdict for name, candidate in candidates.items()},
        "keeps_limits": keeps_voltages and not overloaded_s,
        "keeps_voltage_limits": keeps_voltages,
        "time_overloaded_s": overloaded_s,
        **_loading(run),
        "time_s": whole["time_s"],
        "time_outside_limits_s": whole["time_outside_limits_s"],
        "kept_own_settings": is_kept,
        "uniform": uniform,
        "inverters": len(brief.free),
        "rating_mva": study.timeline.s_mva.sum(),
        **limits_summary(study),
        "allow_outside": brief.allowed,
        "moments": len(search.seen.ticks),
        "unseen_days": unseen,
        "comparison": tables,
        "shortfall": None
        if keeps_voltages
        else remedies(study, bound) or _price_of_being_local(run, brief, uniform),
        "warnings": study.findings.warnings,
        "notes": study.findings.notes,
    }
    return chosen, dict(json_safe(summary))


def _loading(run: Confirmation) -> dict[str, Any]:
    (own, bare), rated = run.highest_loading, run.study.feeder.rated
    return {
        "max_loading_percent": own.max() if rated else None,
        "max_loading_at": rated[own.argmax()].name if rated else None,
        "max_loading_uncontrolled_percent": bare.max() if rated else None,
    }


def _on_later_days(
    brief: Brief, candidates: dict[str, Candidate]
) -> dict[str, Confirmation | None] | None:
    """None if the profiles do not go on for that long."""
    if (start := later_start(brief.study)) is None:
        return None
    runs: dict[str, Confirmation | None] = {}
    for name, candidate in candidates.items():
        draft = brief.draft._replace(tables=to_run_here(candidate.tables))
        brief.show("Running another day", len(runs) / len(candidates))
        try:
            study = prepare(
                draft, {"run.start": start, "run.steps": brief.study.steps}, brief.study
            )
            Prediction(study).settle_auto()
            runs[name] = Confirmation(study, brief.split, np.zeros(0, int)).run(lambda _: None)
        except (ScenarioError, RunError):
            runs[name] = None
    return runs if runs["designed"] else None


def _price_of_being_local(run: Confirmation, brief: Brief, uniform: bool) -> str:
    study, buses = run.study, run.study.feeder.buses
    seen, unseen = (Totals(*part).late_outside for part in run.controlled)
    if not run.breaches or unseen > MOSTLY * seen:
        return "That is mostly on days that the fit did not see. Fit on all with --hold-out none."
    remedy = "more rating, volt-watt, or another tap"
    if len(brief.free) < len(study.inverters):
        remedy = f"more inverters that may change (--only), {remedy}"
    elif uniform:
        remedy = f"a setting for each, {remedy}"
    tick, _, _, v = run.breaches[0]
    gauge = int(np.nanargmax(excess_pu(study, v.T)))
    return (
        f"The worst is at {study.clock(tick[0] * study.step_s)}, when "
        f"{buses.title(buses.service[gauge])} "
        f"is at {v[0, gauge]:.4f} p.u. Inverters that talked to each other and moved at once could "
        f"hold that. For local ones it takes {remedy}."
    )
