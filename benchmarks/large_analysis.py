"""The time and the memory of an analysis, each in a process of its own."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import LARGE_GRID, Figure, timed
from benchmarks.design import j1_under_clouds
from cosim.scenario.model import as_tables
from cosim.scenario.saving import to_toml
from grid.sources.load import load_feeder

MOST = 5000
_PROGRAM = (
    "import cosim, resource, sys; summary = cosim.analyze(sys.argv[1]).summary; "
    "print(summary['verdict'], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
)


def analysed(scenario: dict[str, Any]) -> tuple[float, float, str]:
    """Seconds from the start of Python, the peak in MB as Linux counts it, and the verdict."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "scenario.toml")).write_text(to_toml(scenario, Path(folder)), "utf-8")
        command = [sys.executable, "-c", _PROGRAM, str(path)]
        seconds, out = timed(lambda: subprocess.check_output(command, text=True))
    verdict, peak_kb = out.split()
    return seconds, int(peak_kb) / 1e3, verdict


def measure() -> Iterator[Figure]:
    late = j1_under_clouds(3600)
    late["fleet"] |= {"delay_s": 2}
    late["control"] |= {"volt_watt": True}
    seconds, _, verdict = analysed(as_tables(late))
    yield Figure(
        "seconds on J1, 500 inverters with delays and volt-watt", seconds, verdict, at_most=30
    )
    street = {"share": MOST / len(load_feeder(LARGE_GRID, None, None).loads), "p_mw": 0.003}
    fleet = {"adopt": "none", "rooftops": street}
    large = {"grid": {"source": LARGE_GRID}, "fleet": fleet, "control": {"agent": "ieee1547"}}
    seconds, peak_mb, verdict = analysed(large)
    yield Figure(f"seconds for {MOST:,} inverters", seconds, verdict, at_most=30)
    yield Figure(f"MB for {MOST:,} inverters", peak_mb, at_most=1000)
