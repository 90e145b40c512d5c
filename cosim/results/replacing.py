"""Where a run writes, so that a finished result gives way only to a finished one.

The folder may hold the user's own files, so it cannot be swapped as a whole. Instead the new run
goes to `UNFINISHED` inside it. Renaming that to `INCOMING` is the one step that replaces the
result: readers look there first, and the files then move up one by one.
"""

import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import get_args

from cosim.errors import ScenarioError
from cosim.results.folder import INCOMING, SCENARIO, SUMMARY, TABLES, read_summary
from cosim.results.writing import LOCK, contents
from cosim.scenario.model import Trace
from cosim.scenario.saving import SAVED_OBJECTS

UNFINISHED = "unfinished-run"
_PICTURES = ("report.html", "plot.png")


def _files(names: Iterable[str]) -> list[str]:
    return [f"{name}.parquet" for name in names]


_BEFORE_SUMMARY = {SCENARIO, *SAVED_OBJECTS, *_files(TABLES)}
"""What a run writes first. With our lock and nothing else, it is a start that failed."""
_RESULT = (*_PICTURES, *_files(get_args(Trace)), *_files(TABLES), SCENARIO, SUMMARY)


def check_free(folder: Path, overwrite: bool) -> None:
    names = contents(folder)
    leftovers = _BEFORE_SUMMARY | (set(_RESULT) - {SUMMARY} if overwrite else set())
    if not names or (names <= leftovers and (folder / LOCK).exists()):
        return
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


def make_room(folder: Path, inputs: Iterable[Path]) -> Path:
    """The place for a new run's files. ``inputs`` are those that its scenario reads."""
    aside = folder / UNFINISHED
    if any(path.resolve().is_relative_to(aside.resolve()) for path in inputs):
        raise ScenarioError(
            f"The scenario reads files in {aside}, which this run would remove. "
            "Name another folder for the result."
        )
    _move_in(folder)
    _remove(aside)
    if (folder / SUMMARY).exists() and read_summary(folder)["complete"]:
        aside.mkdir()
        return aside
    for name in _RESULT:
        _remove(folder / name)
    return folder


def replace_result(folder: Path) -> None:
    """With the run in `UNFINISHED`, which has now finished."""
    (folder / UNFINISHED).rename(folder / INCOMING)
    _move_in(folder)


def _move_in(folder: Path) -> None:
    """Stopped at any point, this can be done again. The summary goes first and comes last."""
    incoming = folder / INCOMING
    if (incoming / SUMMARY).exists():
        unrecorded = set(get_args(Trace)) - set(read_summary(folder)["traces"])
        for name in (SUMMARY, *_PICTURES, *_files(unrecorded)):
            _remove(folder / name)
        for name in sorted(contents(incoming), key=lambda name: name == SUMMARY):
            _remove(folder / name)
            (incoming / name).rename(folder / name)
    _remove(incoming)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
