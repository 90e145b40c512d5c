"""a year of PV at one second, from a CSV file with a date and a time in every row."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Figure, timed
from benchmarks.memory import peak_mb

DAYS, DAY_S = 365, 86_400


def write_year(path: Path) -> None:
    seconds = np.arange(DAY_S)
    sun = np.maximum(-np.cos(2 * np.pi * seconds / DAY_S), 0)
    sun *= np.random.default_rng(0).uniform(0.5, 1, DAY_S)
    clocks = pd.to_datetime(seconds, unit="s").strftime("%H:%M:%S")
    day = "".join(f"DATE {clock},{value:.4f}\n" for clock, value in zip(clocks, sun, strict=True))
    with path.open("w") as file:
        file.write("time,pv\n")
        for date in pd.date_range("2023-01-01", periods=DAYS).strftime("%Y-%m-%d"):
            file.write(day.replace("DATE", date))


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        write_year(path := Path(folder, "year.csv"))
        keys = [f"profiles.pv.file={path}", "run.start=2023-12-31 12:00"]
        elapsed_s, peak = timed(lambda: peak_mb(keys, steps=60))
        detail = f"{DAYS * DAY_S:,} rows in {path.stat().st_size / 1e6:.0f} MB"
    yield Figure("seconds to load it and run a minute of it", elapsed_s, detail, at_most=60)
    yield Figure("GB at the peak", peak / 1e3, at_most=2)
