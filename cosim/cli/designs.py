"""The command that works out settings."""

from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.cli import options
from cosim.cli.options import AsJson, Overrides, Overwrite, ScenarioArgument


def design(
    scenario: ScenarioArgument,
    out: Annotated[
        Path | None,
        typer.Option(help="Save the scenario, the settings and the page in this folder."),
    ] = None,
    uniform: Annotated[bool, typer.Option("--uniform", help="One setting for all.")] = False,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="The inverters that may change.")
    ] = None,
    allow_outside: Annotated[
        str, typer.Option(metavar="SHARE", help="Of the time, outside the limits, as 1%.")
    ] = "0",
    hold_out: Annotated[
        str | None,
        typer.Option(metavar="days|weeks|none", help="Keep every second one from the fit."),
    ] = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Work out IEEE 1547 settings, and show that they hold."""
    with options.stdout_kept_clean(as_json):
        found = cosim.design(
            scenario,
            out,
            uniform=uniform,
            only=only or None,
            allow_outside=allow_outside,
            hold_out=hold_out,
            overrides=options.settings(overrides),
            overwrite=overwrite,
        )
    if as_json:
        return options.print_json(found.summary)
    print(found)
    print(
        f"\nPage: {out / 'design.html'}"
        if out
        else "\nAdd --out DIR for the settings and the page."
    )
