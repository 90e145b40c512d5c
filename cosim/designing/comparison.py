"""A design beside no control, the user's own settings, the best uniform ones and the bound."""

from typing import Any

import numpy as np

from cosim.designing.bound import Bound, bound_of
from cosim.designing.candidates import Candidate
from cosim.designing.confirmation import Confirmation, Totals
from cosim.designing.search import Search
from cosim.equilibrium.sampling import Sample
from grid.units import HOUR_S

Figures = dict[str, float | None]


def figures(sums: np.ndarray, step_s: float) -> Figures:
    own, hours = Totals(*sums), step_s / HOUR_S
    return {
        "time_s": own.ticks * step_s,
        "time_outside_limits_s": own.outside * step_s,
        "time_outside_after_start_s": own.late_outside * step_s,
        "reactive_energy_mvarh": own.q_mvar * hours,
        "curtailed_mwh": own.curtailed_mw * hours,
        "losses_mwh": own.losses_mw * hours,
    }


def bound_on(search: Search, run: Confirmation, sample: Sample) -> Bound:
    """With the taps and capacitors where that run had them."""
    snapshots = run.snapshots.taken(np.isin(run.snapshots.ticks, sample.ticks))
    return bound_of(
        search.models(snapshots, sample), search.study.scenario.limits, search.brief.allowed
    )


def compared(
    runs: dict[str, Confirmation | None], part: int, bound: Bound | None
) -> dict[str, Any]:
    """``part`` is 0 for the days that the fit saw, and 1 for the others."""
    designed = runs["designed"]
    assert designed
    step_s = designed.study.step_s
    table: dict[str, Figures | None] = {"none": figures(designed.uncontrolled[part], step_s)}
    table |= {
        name: figures(run.controlled[part], step_s) if run else None for name, run in runs.items()
    }
    time_s = Totals(*designed.controlled[part]).ticks * step_s
    table["bound"] = bound and {
        "time_s": time_s,
        "time_outside_limits_s": bound.outside * time_s,
        "time_outside_after_start_s": bound.outside * time_s,
        "reactive_energy_mvarh": bound.q_mvar * time_s / HOUR_S,
        "curtailed_mwh": None,
        "losses_mwh": None,
    }
    return table


def is_worse(designed: Candidate, own: Candidate, allowed: float) -> bool:
    """Over the whole run."""
    whole = slice(None)
    if designed.score(allowed, whole) >= own.score(allowed, whole):
        return True
    if own.verdict != "stable" or not (designed.confirmation and own.confirmation):
        return False
    ours, theirs = (
        Totals(*c.controlled.sum(axis=0)) for c in (designed.confirmation, own.confirmation)
    )
    return bool(ours.late_outside > max(theirs.late_outside, allowed * ours.ticks))
