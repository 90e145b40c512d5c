"""What ``cosim new`` writes."""

import keyword
import re
import sys
from pathlib import Path

import jinja2

from cosim.errors import ScenarioError


def write_starter(folder: Path) -> list[Path]:
    module = re.sub(r"\W+", "_", folder.resolve().name.lower(), flags=re.ASCII).strip("_")
    taken = {*sys.stdlib_module_names, *keyword.kwlist, "agents", "grid", "cosim", "scenarios"}
    if not module[:1].isalpha() or module in taken or module.startswith("test"):
        module = f"my_{module or 'agent'}"
    names = {"module": module, "cls": module.title().replace("_", "")}
    targets = {
        "agent.py.j2": folder / f"{module}.py",
        "scenario.toml.j2": folder / "scenario.toml",
        "test.py.j2": folder / f"test_{module}.py",
    }
    if existing := [path for path in targets.values() if path.exists()]:
        raise ScenarioError(f"{existing[0]} exists, and is left as it is. Name another folder.")
    loader = jinja2.PackageLoader("cosim.cli", "starter_files")
    templates = jinja2.Environment(loader=loader, keep_trailing_newline=True)
    folder.mkdir(parents=True, exist_ok=True)
    for template, path in targets.items():
        path.write_text(templates.get_template(template).render(names), "utf-8")
    return list(targets.values())
