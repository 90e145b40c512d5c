"""What can be said of a run that never wrote its last summary: it was killed, or still runs."""

from pathlib import Path
from typing import Any

import pandas as pd

from cosim.results.ending import NO_TOTALS
from cosim.results.folder import last_time_s, locate, read_table
from cosim.results.migration import NO_BRANCHES

_LEAST_COLUMNS = {
    "inverters": ["name", "s_mva", "battery_mwh", "export_limit_mw", "curve_v_pu", "curve_q_mvar"],
    "buses": ["bus", "numbered"],
    "branches": list(NO_BRANCHES),
}


def summary_so_far(summary: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With the steps that reached the disk, and without the zeros that the totals start from."""
    times_s = [last_time_s(folder, name) for name in summary["traces"]]
    steps = [round(time_s / summary["step_s"]) + 1 for time_s in times_s if time_s is not None]
    totals = {
        run: {key: None if isinstance(x, int | float) else x for key, x in summary[run].items()}
        for run in ("with_control", "without_control")
    }
    return summary | totals | {"steps": max(steps, default=0), "error": NO_TOTALS}


def table_so_far(folder: Path, name: str) -> pd.DataFrame:
    """Without rows if it was never written."""
    path = locate(folder, f"{name}.parquet")
    if path.is_file() or any(path.glob("part-*")):
        return read_table(folder, name)
    return pd.DataFrame(columns=_LEAST_COLUMNS.get(name, ["time_s", name]))
