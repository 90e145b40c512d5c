"""Who loses energy."""

import numpy as np
from matplotlib.figure import Figure

from cosim.reporting.style import BLUE, short, styled
from cosim.reporting.words import Units
from cosim.results.record import Record

MOST_NAMED = 12


@styled()
def by_customer(result: Record) -> Figure:
    """Those who lose the most by name, and beside them all, if there are more."""
    inverters, units = result.inverters, Units.for_rating(result.summary["rating_mva"])
    percent = (100 * inverters.curtailed_mwh / inverters.available_mwh).fillna(0)
    percent = percent.sort_values(ascending=False, kind="stable")
    worst = percent[percent > 0].head(MOST_NAMED)
    figure = Figure((9.6, max(1.6, 0.9 + 0.22 * len(worst))))
    named, *others = figure.subplots(1, 1 + (len(percent) > MOST_NAMED), squeeze=False)[0]
    bars = named.barh(range(len(worst)), worst, 0.7, color=BLUE)
    named.bar_label(
        bars, [units(x, "Wh", 3) for x in inverters.curtailed_mwh[worst.index]], padding=4
    )
    named.set_yticks(range(len(worst)), [short(name) for name in worst.index])
    named.invert_yaxis()
    named.margins(x=0.25)
    named.set_xlabel("Share of its energy (%)")
    for every in others:
        every.stairs(percent, np.arange(len(percent) + 1), fill=True, color=BLUE)
        every.set(xlabel=f"All {len(percent):,} inverters, in order", ylabel="Share (%)")
    return figure
