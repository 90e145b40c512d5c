"""The finished cases of a sweep, one line each, so that a stopped sweep can go on."""

import contextlib
import json
from pathlib import Path
from typing import Any

from cosim.errors import ScenarioError
from cosim.results.writing import contents, whole

_NAME = "cases.jsonl"


def check_free(folder: Path) -> None:
    if (names := contents(folder)) and _NAME not in names:
        raise ScenarioError(f"{folder} holds other files. Name a new or empty folder.")


class Journal:
    """``identity`` stands for the scenario, its files and the swept keys, but not their values."""

    def __init__(self, folder: Path, identity: str, overwrite: bool) -> None:
        self._path = folder / _NAME
        self.rows: dict[str, dict[str, Any]] = {}
        heading = json.dumps({"format_version": 1, "sweep": identity})
        if self._path.is_file() and self._path.stat().st_size and not overwrite:
            first, *lines = self._path.read_text("utf-8", "replace").splitlines()
            if first != heading:
                raise ScenarioError(
                    f"{folder} holds another sweep, or the scenario or its files have changed. "
                    "Name another folder, or start afresh with --overwrite."
                )
            for line in lines:
                with contextlib.suppress(ValueError):  # cut short by the stop
                    key, row = json.loads(line)
                    self.rows[key] = row
            self._append("")
            return
        check_free(folder)
        with whole(self._path) as draft:
            draft.write_text(heading + "\n", "utf-8")

    def add(self, key: str, row: dict[str, Any]) -> None:
        """A failed case is not kept, and so is tried again."""
        if row["error"] is None:
            self._append(json.dumps([key, row]))

    def _append(self, line: str) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")
