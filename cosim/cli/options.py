"""Arguments that several commands share, and their output."""

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim import ScenarioError

ScenarioArgument = Annotated[
    str, typer.Argument(help="A TOML file, a result folder, or a bundled name such as sce42_d3.")
]
AgentArgument = Annotated[str, typer.Argument(help="A name, file.py:Class or module:Class.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a key, as in control.alpha=30."),
]
Parameters = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, as in alpha=30."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Jobs = Annotated[int | None, typer.Option(help="Local cores to use; all by default.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
]


def split_pair(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise ScenarioError(f"{flag} {text}: write it as KEY=VALUE, such as control.alpha=30.")
    return key.strip(), value


def settings(pairs: list[str] | None) -> dict[str, Any]:
    """An empty value removes the key."""
    from cosim.scenario.overrides import parse_value

    split = (split_pair(pair, "--set") for pair in pairs or ())
    return {key: parse_value(value) if value.strip() else None for key, value in split}


def agent_parameters(pairs: list[str] | None) -> dict[str, Any]:
    return {key.removeprefix("control."): value for key, value in settings(pairs).items()}


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=1, default=str))


@contextlib.contextmanager
def stdout_kept_clean(wanted: bool) -> Iterator[None]:
    """What an agent prints must not end up in the JSON."""
    with contextlib.redirect_stdout(sys.stderr) if wanted else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ScenarioError(f"{path} cannot be written ({error}). Name another place.") from None
