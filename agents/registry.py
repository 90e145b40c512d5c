"""From the name in a scenario to a class, and from a class to its parameters."""

import importlib
import inspect
import traceback
from difflib import get_close_matches
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from agents import loose_files
from agents.contract import Agent
from agents.d1 import D1
from agents.d2 import D2
from agents.d3 import D3
from agents.ieee1547 import Ieee1547
from agents.none import NoControl

BUILT_IN: dict[str, type[Agent]] = {
    "d1": D1,
    "d2": D2,
    "d3": D3,
    "ieee1547": Ieee1547,
    "none": NoControl,
}


class PluginError(Exception):
    """A name that does not lead to usable code."""


def installed() -> dict[str, list[str]]:
    """Each agent name, with the "module:Class" of every package that claims it."""
    claims = {name: [f"agents:{cls.__name__}"] for name, cls in BUILT_IN.items()}
    for entry in entry_points(group="cosim.agents"):
        if entry.value not in claims.setdefault(entry.name.lower(), []):
            claims[entry.name.lower()].append(entry.value)
    return claims


def find_agent(reference: str | type) -> type[Agent]:
    """The class behind a name, "file.py:Class", "package.module:Class" or a class."""
    found: Any = reference
    if isinstance(reference, str):
        found = BUILT_IN.get(reference.lower()) or load_object(_target(reference))
    if isinstance(found, Agent):
        raise PluginError(f"give the class {type(found).__name__} itself, not an instance of it")
    if not (isinstance(found, type) and issubclass(found, Agent)):
        raise PluginError(f"{reference} is not an agent: derive it from agents.Agent")
    if inspect.isabstract(found):
        raise PluginError(f"{found.__name__} needs a method step(self, obs) that returns q in Mvar")
    return found


def _target(reference: str) -> str:
    if reference.lower().endswith(".py"):
        raise PluginError(f'name the class as well: "{Path(reference).name}:ClassName"')
    if ":" in reference:
        return reference
    claims = installed()
    match claims.get(reference.lower()):
        case [target]:
            return target
        case None:
            close = get_close_matches(reference.lower(), claims, n=1, cutoff=0.5)
            raise PluginError(
                f'there is no agent "{reference}". '
                + (f'Did you mean "{close[0]}"? ' if close else "")
                + f'Use one of {", ".join(claims)}, or "file.py:Class"'
            )
        case targets:
            raise PluginError(f'"{reference}" is claimed twice: write {" or ".join(targets)}')


def load_object(reference: str) -> Any:
    """What "file.py:Name" or "package.module:Name" refers to."""
    where, _, name = reference.rpartition(":")
    is_file = where.lower().endswith(".py")
    if is_file and not Path(where).is_file():
        raise PluginError(f"there is no file {where}. Paths count from the scenario file's folder")
    try:
        found = (
            loose_files.import_file(Path(where).resolve())
            if is_file
            else importlib.import_module(where)
        )
    except (Exception, SystemExit) as error:
        raise PluginError(f"importing {where} failed: {describe(error)}") from error
    for part in name.split("."):
        if not hasattr(found, part):
            close = get_close_matches(part, dir(found), n=1)
            hint = f'Did you mean "{close[0]}"?' if close else "Check the name after the colon"
            raise PluginError(f'{where} has no "{name}". {hint}')
        found = getattr(found, part)
    return found


def describe(error: BaseException) -> str:
    """An exception from a user's code on one line, with the place that raised it."""
    text = loose_files.as_written(f"{type(error).__name__}: {error}")
    frames = traceback.extract_tb(error.__traceback__)[1:]
    frames = [
        f for f in frames if not f.filename.startswith(("<frozen", __file__, loose_files.__file__))
    ]
    if not frames or isinstance(error, SyntaxError):
        return text
    return f"{text} ({Path(frames[-1].filename).name}, line {frames[-1].lineno})"


def parameters(cls: type) -> tuple[dict[str, inspect.Parameter], bool]:
    """A constructor's parameters, following ``**kwargs`` up to its bases, and if it takes any."""
    found: dict[str, inspect.Parameter] = {}
    constructors = [vars(base)["__init__"] for base in cls.__mro__[:-1] if "__init__" in vars(base)]
    for depth, constructor in enumerate(constructors):
        try:
            signature = inspect.signature(constructor, eval_str=True)
        except (NameError, AttributeError, TypeError):  # annotations meant for type checkers only
            signature = inspect.signature(constructor)
        own = list(signature.parameters.values())[1:]
        for parameter in own:
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                # A subclass may supply its base's required parameters itself.
                optional = depth > 0 and parameter.default is parameter.empty
                found.setdefault(
                    parameter.name, parameter.replace(default=None) if optional else parameter
                )
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in own):
            return found, False
    return found, bool(constructors)
