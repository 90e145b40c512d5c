"""The feeder coloured by voltage, and voltage against distance."""

from collections import defaultdict

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from cosim.reporting.style import BLUE, GREY, INK, RED, short, styled
from cosim.results.record import Record


def tree_layout(parent: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """(depth, row) per bus. A bus's longest branch goes straight on and the others turn off."""
    children = defaultdict(list)
    for bus in np.flatnonzero(alive):
        children[parent[bus]].append(bus)
    order = list(children[-1])
    for bus in order:
        order.extend(children[bus])
    length = np.zeros(len(parent) + 1)
    for bus in reversed(order):
        length[parent[bus]] = max(length[parent[bus]], length[bus] + 1)
    place = np.full((len(parent), 2), np.nan)
    row, stack = 0, [(root, 0) for root in reversed(children[-1])]
    while stack:
        bus, depth = stack.pop()
        place[bus] = depth, row
        row += not children[bus]
        stack += [(child, depth + 1) for child in sorted(children[bus], key=length.__getitem__)]
    return place


def _extremes(result: Record, suffix: str = "") -> tuple[pd.Series, pd.Series]:
    buses, prefix = result._table("buses"), "final_" * result.summary["steady"]
    return buses[f"{prefix}v{suffix}_low"], buses[f"{prefix}v{suffix}_high"]


@styled()
def feeder_map(result: Record) -> Figure:
    buses, inverters = result._table("buses"), result._table("inverters")
    parent, alive = buses.parent.to_numpy(), buses.distance.notna().to_numpy()
    place, fed = tree_layout(parent, alive), alive & (parent >= 0)
    is_large = len(buses) > 300
    if is_large:
        angle = 2 * np.pi * place[:, 1] / (np.nanmax(place[:, 1]) + 1)
        place = place[:, :1] * np.c_[np.cos(angle), np.sin(angle)]
    start, end = place[parent[fed]], place[fed]
    bend = start if is_large else np.c_[start[:, 0], end[:, 1]]
    rows = np.nanmax(place[:, 1]) + 1
    figure = Figure((9.6, 7.5 if is_large else float(np.clip(0.24 * rows + 1.2, 3, 9))))
    axes = figure.subplots()
    axes.set_axis_off()
    wires = list(np.stack([start, bend, end], axis=1))
    axes.add_collection(
        LineCollection(wires, color=GREY, lw=0.4 if is_large else 1, zorder=1, rasterized=is_large)
    )
    low, high = _extremes(result)
    least, most = result.summary["limits_pu"]
    middle, size = (least + most) / 2, 7 if is_large else 50 if len(buses) <= 80 else 24
    dots = axes.scatter(
        place[:, 0],
        place[:, 1],
        c=np.where(high - middle > middle - low, high, low),
        cmap="coolwarm",
        norm=TwoSlopeNorm(middle, least, most),
        s=size,
        lw=0,
        rasterized=is_large,
    )
    axes.plot(
        *place[buses.bus.isin(inverters.bus)].T,
        "o",
        ms=1.5 * size**0.5,
        mfc="none",
        mec=INK,
        mew=0.3 if is_large else 1.1,
        label="inverter",
        rasterized=is_large,
    )
    axes.plot(*place[alive & ~fed].T, "s", ms=8, color=INK, label="substation")
    if len(buses) <= 80:
        for label, at in zip(buses.bus[alive], place[alive], strict=True):
            axes.annotate(short(label, 10), at, (5, 4), textcoords="offset points", fontsize=7)
    axes.invert_yaxis()
    axes.set_aspect("equal" if is_large else "auto")
    figure.colorbar(dots, label="Voltage (p.u.)", extend="both", shrink=0.8, aspect=30)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


@styled()
def against_distance(result: Record) -> Figure:
    buses = result._table("buses")
    parent, distance = buses.parent.to_numpy(), buses.distance.to_numpy()
    fed, is_large = parent >= 0, len(buses) > 300
    figure = Figure((9.6, 3.8))
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    sides = (("Without control", "_uncontrolled", GREY), ("With control", "", BLUE))
    for axes, (title, suffix, colour) in zip(panels, sides, strict=True):
        low, high = _extremes(result, suffix)
        for v in (low, high) if (high - low).max() > 1e-4 else (low,):
            points = np.c_[distance, v]
            wires = list(np.stack([points[parent[fed]], points[fed]], axis=1))
            width = 0.4 if is_large else 1
            axes.add_collection(LineCollection(wires, color=colour, lw=width, rasterized=is_large))
            axes.plot(*points.T, ".", color=colour, ms=1 if is_large else 5, rasterized=is_large)
        for limit in result.summary["limits_pu"]:
            axes.axhline(limit, color=RED, lw=0.8, ls="-.")
        axes.set_title(title)
        axes.set_xlabel(f"Distance from the substation ({result.summary['distance_unit']})")
    panels[0].set_ylabel("Voltage (p.u.)")
    return figure
