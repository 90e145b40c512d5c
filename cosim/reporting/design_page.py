"""A design's page: the answer, the comparison and the curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from agents.ieee1547 import CATEGORIES
from cosim.reporting import design_text
from cosim.reporting.html import embedded, rendered
from cosim.reporting.style import BLUE, GREY, INK, PALE, RED, styled
from cosim.reporting.words import Units, duration

MOST_LISTED = 1000
SHOWN_PU = 0.05
"""Beyond each limit."""


def design_page(summary: dict[str, Any], settings: pd.DataFrame) -> str:
    word, _, rest = design_text.headline(summary).partition(": ")
    is_good = summary["keeps_limits"] and summary["verdict"] == "stable"
    return rendered(
        "design.html.j2",
        title=summary["scenario"],
        s=summary,
        word=word.capitalize(),
        rest=rest,
        mood="good" if is_good else "open",
        tables=design_text.tables(summary),
        remarks=design_text.remarks(summary),
        bars=embedded(_bars(summary)),
        curves=embedded(_curves(summary, settings)) if len(settings) else None,
        settings=settings.reset_index().head(MOST_LISTED).to_dict("records"),
    )


@styled()
def _bars(summary: dict[str, Any]) -> Figure:
    """On the days that the fit did not see, if there are any."""
    part = list(summary["comparison"].values())[-1]
    rows = {n: own for n, own in part.items() if own}
    units = Units.for_rating(summary["rating_mva"])
    figure = Figure((9.6, 2.4))
    panels = figure.subplots(1, 2, sharey=True)
    colours = [BLUE if name == "designed" else PALE if name == "bound" else GREY for name in rows]
    for panel, key, title, words in (
        (panels[0], "time_outside_limits_s", "Time outside the limits", duration),
        (panels[1], "reactive_energy_mvarh", "Reactive energy", lambda x: units(x, "varh")),
    ):
        values = [own[key] for own in rows.values()]
        bars = panel.barh([design_text.TITLES[name] for name in rows], values, 0.65, color=colours)
        panel.bar_label(bars, list(map(words, values)), padding=4)
        panel.set(title=title, xticks=[], xlim=(0, 1.3 * max(values) or 1))
        panel.spines.bottom.set_visible(False)
    panels[0].invert_yaxis()
    return figure


@styled()
def _curves(summary: dict[str, Any], settings: pd.DataFrame) -> Figure:
    figure = Figure((9.6, 3.8))
    panel, (least, most) = figure.subplots(), summary["limits_pu"]
    grid = np.linspace(least - SHOWN_PU, most + SHOWN_PU, 201)
    v = settings.filter(regex=r"^v\d").to_numpy(float) + settings[["v_ref_pu"]].to_numpy(float) - 1
    q = 100 * settings.filter(regex=r"^q\d").to_numpy(float)
    for is_designed, colour, label in ((False, GREY, "as they were"), (True, BLUE, "designed")):
        if len(rows := np.flatnonzero(settings.designed == is_designed)):
            lines = [np.c_[grid, np.interp(grid, v[k], q[k])] for k in rows]
            alpha = max(0.15, len(rows) ** -0.4)
            panel.add_collection(
                LineCollection(lines, colors=colour, alpha=alpha, rasterized=len(rows) > 50)
            )
            panel.plot([], [], color=colour, label=label)
    usual = np.interp(grid, *np.transpose(CATEGORIES["B"][0]))
    panel.plot(grid, 100 * usual, "--", color=INK, lw=1, label="IEEE 1547's default (category B)")
    panel.vlines([least, most], -50, 50, color=RED, lw=0.8, ls="-.", label="limits")
    panel.set(xlim=grid[[0, -1]], ylim=(-50, 50), xlabel="Voltage (p.u.)", ylabel="q (% of rating)")
    figure.legend(loc="outside lower center", ncols=4)
    return figure
