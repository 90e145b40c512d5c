"""From a path, a bundled name, a dict or a `Scenario` to validated tables."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from agents import Ieee1547
from agents.registry import PluginError, find_agent, parameters
from cosim._imports import ROOT
from cosim.errors import ScenarioError
from cosim.scenario.model import InvalidKeys, Scenario, as_tables
from cosim.scenario.paths import anchor, controls
from grid.errors import InputError, suggestion
from grid.readers.text import no_such_file, read_text

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario

_OWN_KEYS = ("control", "columns", "options", "data")
_CONTROL_KEYS = ("agent", "curve", "settings_file")


class Draft(NamedTuple):
    """A scenario's tables with absolute paths, not validated yet."""

    tables: dict[str, Any]
    name: str
    folder: Path


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted((ROOT / "scenarios").glob("*.toml"))}


def read_draft(source: ScenarioLike | Draft, overrides: Mapping[str, Any] | None = None) -> Draft:
    if isinstance(source, Draft):
        tables, name, folder = as_tables(source.tables), source.name, source.folder
    elif isinstance(source, str | os.PathLike):
        path = _find(Path(source))
        tables, name, folder = _read_toml(path), path.name, path.absolute().parent
    elif isinstance(source, Scenario) or (isinstance(source, Mapping) and "bus" not in source):
        tables = as_tables(source if isinstance(source, Scenario) else dict(source))
        name, folder = "", Path.cwd()
    else:
        raise ScenarioError(
            f"A scenario is a path, a bundled name, a dict or a Scenario, not a "
            f'{type(source).__name__}. A network goes under "source" in "grid".'
        )
    _fold(tables)
    anchor(tables, folder)
    keys: dict[str, Any] = {}
    for key, value in (overrides or {}).items():
        is_table = type(value) is dict and "." not in key and key not in ("inverter", "event")
        keys |= {f"{key}.{k}": v for k, v in value.items()} if is_table else {key: value}
    for key, value in keys.items():
        set_key(tables, key, as_tables(value))
    anchor(tables, Path.cwd(), folder)
    if "control.agent" in (given := {key.lower() for key in keys}):
        _drop_foreign_keys(tables["control"], given)
    return Draft(tables, name, folder)


def _drop_foreign_keys(control: dict[str, Any], given: set[str]) -> None:
    """When an override swaps the agent, the old agent's keys go, unless the new one has them."""
    try:
        cls = find_agent(control.get("agent", ""))
    except PluginError:
        return  # reported with the scenario's other problems
    known, takes_any = parameters(cls)
    kept = {"agent", *map(str.lower, known), *(key.removeprefix("control.") for key in given)}
    kept |= {"settings_file"} if issubclass(cls, Ieee1547) else set()
    for key in [key for key in control if key.lower() not in kept and not takes_any]:
        del control[key]


def _find(path: Path) -> Path:
    if path.suffix.lower() in (".m", ".mat", ".json", ".xlsx", ".csv"):
        raise ScenarioError(
            f"{path.name} is no scenario. A scenario is a TOML file that names its network under "
            f'[grid], as source = "{path.name}". `cosim new` writes one to start from.'
        )
    if path.is_file():
        return path
    if (path / "scenario.toml").is_file():
        return path / "scenario.toml"
    names = bundled()
    if (name := str(path).lower().removesuffix(".toml")) in names:
        return names[name]
    if path.suffix or len(path.parts) > 1:
        raise ScenarioError(*no_such_file(path).problems)
    raise ScenarioError(
        f'"{path}" is neither a file nor a bundled scenario. {suggestion(path, names)}'
    )


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path).replace("\u00a0", " ")
        return tomllib.loads(text)
    except InputError as error:
        raise ScenarioError(*error.problems) from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.rstrip("\n").split("\n")[int(number[1]) - 1 :][:1] if number else []
        shown = "".join(line).strip()[:100]
        hints = {
            r"\\": "Write a path with / or put it in 'single quotes'.",
            "[“”„‘’]": "Use straight quotes.",
            r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
            r";\s*$": "Remove the semicolon.",
            r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
            r"=\s*[A-Za-z]": 'Put text in "quotes".',
        }
        hint = next(
            (hint for pattern, hint in hints.items() if re.search(pattern, shown)),
            "A scenario is TOML: [tables] with key = value lines, each key once.",
        )
        where = f" in: {shown}\n " if shown else "."
        raise ScenarioError(f"{error}{where} {hint}", source=path.name) from None


def _fold(tables: dict[str, Any]) -> None:
    """Our keys in lower case, so that paths and overrides find them. A plug-in's keep theirs."""

    def fold(table: Any, only: tuple[str, ...] | None = None) -> None:
        if isinstance(table, list):
            for item in table:
                fold(item)
        elif type(table) is dict:
            for key in list(table):
                lower = str(key).strip().lower()
                if lower not in table and (only is None or lower in only):
                    table[lower] = table.pop(key)
            for key, value in table.items():
                if only is None and key not in _OWN_KEYS:
                    fold(value)

    fold(tables)
    for control in controls(tables):
        fold(control, _CONTROL_KEYS)


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML if it is that, and else plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def set_key(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set "control.alpha", "inverter.pv12.s_mva" or "event[1].at_s". None removes the key."""
    parts = re.sub(r"\[(\d+)\]", r".\1", key.strip()).split(".")
    parts[0] = parts[0].lower()
    table: Any = tables
    if parts[0] in ("inverter", "event") and len(parts) > 1:
        entries = tables.setdefault(parts[0], [])
        if len(parts) < 3 or not isinstance(entries, list):
            raise ScenarioError(f"{key}: write it as inverter.NAME.KEY or event[NUMBER].KEY.")
        table, parts = _entry(entries, parts, key)
    for part in parts[:-1]:
        part = _spelling(table, part)
        if parts[0] == "profiles" and part in ("pv", "load") and isinstance(table.get(part), str):
            table[part] = {"file": table[part]}
        table = table.setdefault(part, {})
        if type(table) is not dict:
            raise ScenarioError(f'{key}: "{part}" is a value and has no keys under it.')
    last = _spelling(table, parts[-1])
    if value is None:
        table.pop(last, None)
        return
    table[last] = value
    for rivals in (("steps", "duration_s"), ("alpha", "alpha_per_mva"), ("file", "data")):
        if last in rivals:
            table.pop(rivals[1 - rivals.index(last)], None)


def _spelling(table: dict[str, Any], key: str) -> str:
    return next((k for k in table if k == key or str(k).lower() == key.lower()), key)


def _entry(entries: list[Any], parts: list[str], key: str) -> tuple[Any, list[str]]:
    # An inverter's name may hold dots, as SimBench's do.
    end = parts.index("control") if "control" in parts[2:] else len(parts) - 1
    name, rest = ".".join(parts[1:end]), parts[end:]
    for entry in entries:
        if type(entry) is dict and str(entry.get("name")) == name:
            return entry, rest
    if name.isdecimal() and 1 <= int(name) <= len(entries):
        return entries[int(name) - 1], rest
    if parts[0] == "event" and name != str(len(entries) + 1):
        raise ScenarioError(f"{key}: the scenario has {len(entries)} events, counted from 1.")
    entries.append({"name": name} if parts[0] == "inverter" else {})
    return entries[-1], rest


def validate(draft: Draft) -> tuple[Scenario, list[str], list[tuple[Any, ...]]]:
    """The scenario without its invalid keys, so that checking can go on; and what was wrong."""
    tables = as_tables(draft.tables)
    problems: list[str] = []
    places: list[tuple[Any, ...]] = []
    for _ in range(3):
        try:
            return Scenario(**{str(key): value for key, value in tables.items()}), problems, places
        except InvalidKeys as error:
            problems += error.problems
            places += error.places
        for place in places:
            _remove(tables, place)
    raise ScenarioError(*problems, source=draft.name)


def _remove(table: Any, place: tuple[Any, ...]) -> None:
    try:
        for part in place[:-1]:
            table = table[part]
        if isinstance(place[-1], int):
            table[place[-1]] = {}
        else:
            del table[place[-1]]
    except (KeyError, IndexError, TypeError):
        pass  # gone already, with the table that held it
