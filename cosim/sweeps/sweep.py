"""`sweep`: every combination of some keys' values, as one table."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import ScenarioError
from cosim.reporting.progress import progress_bar
from cosim.results.spreadsheet import write_csv
from cosim.scenario.loading import Draft, ScenarioLike, read_draft
from cosim.study.prepare import prepare
from cosim.sweeps.case import COLUMNS, METRICS
from cosim.sweeps.fingerprint import Fingerprints
from cosim.sweeps.journal import Journal
from cosim.sweeps.parcel import Parcel
from cosim.sweeps.workers import on_cluster, on_cores
from grid import limits
from grid.errors import suggestion


def sweep(
    scenario: ScenarioLike,
    over: Mapping[str, Iterable[Any]],
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    metric: str = "swing_mvar",
    overwrite: bool = False,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A row per case of ``over``, such as {"control.alpha": range(5, 41, 5)}.

    Cases run on ``jobs`` local cores (all by default) or on the Dask ``scheduler``, with the
    direct engine unless the scenario needs or names mosaik. A failed case is a row with its
    ``error``. With ``out``, the table and a plot of ``metric`` are saved, and the same call
    resumes a sweep that was stopped.
    """
    axes = _axes(over)
    if metric not in METRICS:
        raise ScenarioError(f'There is no metric "{metric}". {suggestion(metric, METRICS)}')
    if jobs is not None and (jobs < 1 or scheduler):
        raise ScenarioError("jobs is a number of local cores, 1 or more, and not for a scheduler.")
    base = read_draft(scenario, overrides)
    cases = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    drafts = [read_draft(base, case) for case in cases]
    _refuse_if_all_fail(drafts)
    rows: dict[int, dict[str, Any]] = {}
    if out is not None:
        prints = Fingerprints()
        journal = Journal(
            Path(out), prints.of([prints.of_case(base.tables), sorted(axes)]), overwrite
        )
        keys = [prints.of_case(draft.tables) for draft in drafts]
        rows = {number: journal.rows[key] for number, key in enumerate(keys) if key in journal.rows}

    left = [number for number in range(len(cases)) if number not in rows]
    if scheduler and left:
        parcel = Parcel()
        finished = on_cluster(
            {n: parcel.pack(drafts[n].tables) for n in left}, parcel.files, scheduler
        )
    else:
        finished = on_cores({n: drafts[n].tables for n in left}, jobs)
    with progress_bar("Cases", len(cases), progress) as show, contextlib.closing(finished):
        for number, row in finished:
            rows[number] = row
            if out is not None:
                journal.add(keys[number], row)
            show(len(rows))
    table = pd.DataFrame(
        [case | rows[n] for n, case in enumerate(cases)], columns=[*axes, *COLUMNS]
    )
    table = table.astype(dict.fromkeys(METRICS, float))
    if out is not None:
        from cosim.reporting.style import save
        from cosim.sweeps.plot import sweep_plot

        write_csv(table, Path(out, "sweep.csv"))
        save(sweep_plot(table, list(axes), metric), Path(out, "sweep.png"))
    return table


def _axes(over: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    axes = {}
    for key, values in over.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise ScenarioError(f"{key}: give its values as a list, such as [{values!r}].")
        listed = itertools.islice(values, limits.SWEEP_CASES + 1)
        axes[key] = [
            value.item() if getattr(value, "shape", 0) == () else value for value in listed
        ]
    count = math.prod(map(len, axes.values()))
    if not axes or not count:
        raise ScenarioError("A sweep needs a key and its values: --over control.alpha=5:40:5.")
    if count > limits.SWEEP_CASES:
        raise ScenarioError(
            f"A sweep is limited to {limits.SWEEP_CASES:,} cases. Use fewer values."
        )
    return axes


def _refuse_if_all_fail(drafts: list[Draft]) -> None:
    """A problem that every case has, such as a misspelt key, is bad input and not a row."""
    shared: list[str] | None = None
    for draft in [*drafts[:: len(drafts) // 20 + 1], drafts[-1]]:
        try:
            prepare(draft)
            return
        except ScenarioError as error:
            shared = [text for text in error.problems if shared is None or text in shared]
        if not shared:
            return
    raise ScenarioError(*shared or (), source=drafts[0].name)
