"""A score as tables of words, one for each case."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from cosim._version import VERSION
from cosim.reporting.words import layout

TITLES = ("Loop gain", "Settles in", "Hunts", "Outside", "kvarh", "kWh lost", "Loading", "Taps")
HIGHEST_GAIN = 10
KEY = (
    "Under a loop gain of 1 the inverters settle; ~ marks one that was measured. The time to "
    "settle is without clouds and noise. Hunts and Outside are the times for which they hunt and a "
    "voltage is outside 0.95 to 1.05 p.u. kvarh is the reactive energy, kWh lost the curtailment, "
    "and Taps the tap operations. The bound is the least reactive energy with which inverters that "
    "talk to each other keep the limits, by 44 % of their rating at most."
)


def citation(table: pd.DataFrame) -> str:
    return f"Score set {table.version.iloc[0]}, by voltvar-cosim {VERSION}"


def _cell(value: float, form: str = "{:,.0f} s") -> str:
    return "–" if pd.isna(value) else form.format(value)


def kilo(mega: float) -> str:
    return _cell(round(float(f"{1e3 * mega:.3g}"), 2), "{:,.10g}")


def gain(value: float) -> str:
    return f"over {HIGHEST_GAIN}" if value > HIGHEST_GAIN else _cell(value, "{:.2f}")


def _cells(row: Any) -> tuple[str, ...]:
    if isinstance(row.error, str):
        return "failed", *[""] * (len(TITLES) - 1)
    has_run = pd.notna(row.time_hunting_s)
    return (
        "~" * (row.law_known_by == "trial" and pd.notna(row.loop_gain)) + gain(row.loop_gain),
        "over 15 min" if has_run and pd.isna(row.time_to_settle_s) else _cell(row.time_to_settle_s),
        _cell(row.time_hunting_s),
        _cell(row.time_outside_limits_s),
        kilo(row.reactive_energy_mvarh),
        kilo(row.curtailed_mwh),
        _cell(row.max_loading_percent, "{:.0f} %"),
        _cell(row.tap_operations, "{:.0f}"),
    )


def by_case(table: pd.DataFrame) -> Iterator[tuple[str, list[tuple[str, ...]]]]:
    for case, rows in table.groupby("case", sort=False):
        yield str(case), [(str(row.name), *_cells(row)) for row in rows.itertuples()]


def failures(table: pd.DataFrame) -> list[str]:
    groups = table.groupby(["name", "error"], sort=False).case
    return [f"{name} failed on {'; '.join(cases)}. {error}" for (name, error), cases in groups]


def score_text(table: pd.DataFrame) -> str:
    rows: list[tuple[str, ...]] = []
    for case, own in by_case(table):
        rows += [(case, *TITLES), *((f"  {name}", *cells) for name, *cells in own)]
        rows.append(("",) * (1 + len(TITLES)))
    return layout([citation(table), rows[:-1], *failures(table), KEY])
