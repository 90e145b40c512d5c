"""The command that finds how much more PV fits."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.cli import options
from cosim.cli.options import AsJson, Jobs, Overrides, Overwrite, ScenarioArgument, Scheduler


def hosting(
    scenario: ScenarioArgument,
    out: Annotated[
        Path | None, typer.Option(help="Save the table and page here. The same command resumes.")
    ] = None,
    rooftops: Annotated[
        bool, typer.Option("--rooftops", help="The share of customers that can have a roof.")
    ] = False,
    overrides: Overrides = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Find how much more PV fits, where, and what stops it."""
    from cosim.results.hosting import PAGE

    try:
        with options.stdout_kept_clean(as_json):
            found = cosim.hosting(
                scenario,
                out,
                rooftops=rooftops,
                overrides=options.settings(overrides),
                jobs=jobs,
                scheduler=scheduler,
                overwrite=overwrite,
            )
    except KeyboardInterrupt:
        then = "The same command resumes." if out else "With --out DIR, it could have resumed."
        print(f"Stopped. {then}", file=sys.stderr)
        raise
    if as_json:
        return options.print_json(found.summary | {"table": found.rows()})
    print(found)
    print(f"\nPage: {out / PAGE}" if out else "\nAdd --out DIR for the whole table and the page.")
