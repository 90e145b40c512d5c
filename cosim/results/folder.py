"""The result folder on disk. docs/results.md describes its format."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cosim.errors import ScenarioError
from cosim.results.migration import upgraded_summary
from cosim.scenario.model import Trace

FORMAT_VERSION = 2
TABLES = ("buses", "phases", "inverters", "overview", "feeder_overview", "device_overview")
_OURS = (
    *(f"{name}.parquet" for name in (*get_args(Trace), *TABLES)),
    *("summary.json", "scenario.toml", "report.html", "plot.png"),
)


def check_free(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise ScenarioError(f"{folder} is a file. Name a folder for the result.")
    if folder.is_dir() and any(folder.iterdir()):
        try:
            read_summary(folder)
        except ScenarioError:
            raise ScenarioError(
                f"{folder} holds other files and no result. Name a new or empty folder."
            ) from None
        if not overwrite:
            raise ScenarioError(
                f"{folder} already holds a result. Name another folder, or replace it with "
                "--overwrite (in Python, overwrite=True)."
            )


def clear(folder: Path) -> None:
    """Make the folder, and remove an earlier result from it, but nothing else."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in (folder / name for name in _OURS):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
    except OSError as error:
        raise ScenarioError(f"{folder} cannot be written ({error}). Name another folder.") from None


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    draft = folder / "summary.json.tmp"
    draft.write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n", "utf-8")
    draft.replace(folder / "summary.json")


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
        version = int(summary["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        state = "is damaged" if path.is_file() else "is missing"
        raise ScenarioError(
            f"{folder} is not a result folder: its summary.json {state}. "
            "Name a folder that `cosim run --out` wrote."
        ) from None
    if version > FORMAT_VERSION:
        raise ScenarioError(
            f"{folder} has format version {version}, and this voltvar-cosim reads up to "
            f"{FORMAT_VERSION}. Upgrade it."
        )
    return upgraded_summary(summary)


def write_part(
    folder: Path,
    name: str,
    first_row: int,
    time_s: np.ndarray,
    columns: Sequence[str],
    values: np.ndarray,
) -> None:
    """A trace is a directory of whole files, since one file's footer grows with every flush."""
    directory = folder / f"{name}.parquet"
    directory.mkdir(exist_ok=True)
    table = pa.table([time_s, *np.ascontiguousarray(values.T)], names=["time_s", *columns])
    draft = directory / ".draft"
    pq.write_table(table, draft, use_dictionary=False, write_statistics=False, store_schema=False)
    draft.replace(directory / f"part-{first_row:09d}.parquet")


def read_table(folder: Path, name: str) -> pd.DataFrame:
    path = folder / f"{name}.parquet"
    try:
        parts = sorted(path.glob("part-*.parquet")) if path.is_dir() else [path]
        return pa.concat_tables([pq.ParquetFile(part).read() for part in parts]).to_pandas()
    except (OSError, pa.ArrowException):
        raise ScenarioError(
            f"{path} is missing or damaged, as after a run that was killed. "
            "Run the folder's scenario.toml again."
        ) from None
