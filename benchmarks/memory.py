"""the peak memory of a streamed run, beside that of one a tenth as long."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.common import LARGE_GRID, Figure


def peak_mb(settings: list[str], steps: int) -> float:
    import psutil

    with tempfile.TemporaryDirectory() as folder:
        keys = [*settings, f"run.steps={steps}", "run.engine=direct"]
        command = [sys.executable, "-m", "cosim", "run", "sce42_d1", "--out", folder]
        command += [f"--set={key}" for key in keys]
        process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
        while process.poll() is None:
            try:
                peak = max(peak, process.memory_info().rss)
                process.wait(0.01)
            except (psutil.TimeoutExpired, psutil.NoSuchProcess):
                continue
        if process.returncode:
            raise RuntimeError("the run failed")
    return peak / 1e6


def measure() -> Iterator[Figure]:
    large = [f"grid.source={LARGE_GRID}", "control.alpha_per_mva=10"]
    for name, settings, steps in (("sce42", [], 86_400), ("5,481 buses", large, 600)):
        short, long = peak_mb(settings, steps), peak_mb(settings, 10 * steps)
        detail = f"{short:.0f} MB for {steps:,} steps, {long:.0f} MB for {10 * steps:,}"
        yield Figure(f"times the memory on {name}", long / short, detail, at_most=1.2)
