"""What a design writes. docs/design.md lists the files."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.designing.candidates import Candidate
from cosim.errors import ScenarioError
from cosim.exports.der_settings import plain_names, settings_file
from cosim.exports.opendss import control_script
from cosim.exports.settings_table import standard_agents
from cosim.reporting.design_page import design_page
from cosim.results.spreadsheet import write_csv
from cosim.results.writing import contents
from cosim.scenario.saving import save_objects, to_toml

SUMMARY = "design.json"
LONGEST_STEP = 0.3
"""For OpenDSS's own iteration."""


def check_free(folder: Path, overwrite: bool) -> None:
    if (names := contents(folder)) and SUMMARY not in names:
        raise ScenarioError(
            f"{folder} holds other files and no design. Name a new or empty folder."
        )
    if names and not overwrite:
        raise ScenarioError(
            f"{folder} already holds a design. Name another folder, or replace it with "
            "--overwrite (in Python, overwrite=True)."
        )


def write(folder: Path, chosen: Candidate, settings: pd.DataFrame, summary: dict[str, Any]) -> None:
    """An earlier design stays until every new file is there."""
    try:
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=f".{folder.name}-") as beside:
            _write_files(Path(beside), chosen, settings, summary)
            shutil.rmtree(folder / "der_settings", ignore_errors=True)
            for path in sorted(Path(beside).iterdir()):
                path.replace(folder / path.name)
    except OSError as error:
        raise ScenarioError(f"{folder} cannot be written ({error}). Name another folder.") from None


def _write_files(
    folder: Path, chosen: Candidate, settings: pd.DataFrame, summary: dict[str, Any]
) -> None:
    agents = standard_agents(chosen.study)
    names = plain_names(inverter.name for inverter, _ in agents)
    step = min([LONGEST_STEP, *(agent.gamma for _, agent in agents)])
    texts = {
        "scenario.toml": to_toml(chosen.tables, folder),
        SUMMARY: json.dumps(summary, indent=1) + "\n",
        "inverter_controls.dss": control_script(chosen.study, agents, step),
        "design.html": design_page(summary, settings),
    }
    texts |= {
        f"der_settings/{names[i.name]}.csv": settings_file(chosen.study.feeder, i, agent)
        for i, agent in agents
    }
    (folder / "der_settings").mkdir()
    save_objects(chosen.tables, folder)
    for name, text in texts.items():
        (folder / name).write_text(text, "utf-8")
    files = [f"der_settings/{names[name]}.csv" for name in settings.index]
    write_csv(settings.assign(file=files).reset_index(), folder / "settings.csv")
