"""The compiled pass over a block's service voltages. NaN counts nowhere."""

from typing import NamedTuple

import numpy as np

from grid.compiling import compiled


class Extremes(NamedTuple):
    """By service voltage, with the first tick at which each was reached."""

    low: np.ndarray
    high: np.ndarray
    low_at: np.ndarray
    high_at: np.ndarray

    @classmethod
    def none(cls, count: int) -> "Extremes":
        return cls(np.full(count, np.inf), np.full(count, -np.inf), *np.zeros((2, count), int))


@compiled
def _widen(kept: Extremes, v: np.ndarray, tick: int, least: float, most: float) -> int:
    """Returns how many are outside the band. Without a branch, so that it is vectorised."""
    low, high, low_at, high_at, outside = kept.low, kept.high, kept.low_at, kept.high_at, 0
    for k in range(len(low)):
        is_lower = v[k] < low[k]
        low[k], low_at[k] = v[k] if is_lower else low[k], tick if is_lower else low_at[k]
    for k in range(len(low)):
        is_higher = v[k] > high[k]
        high[k], high_at[k] = v[k] if is_higher else high[k], tick if is_higher else high_at[k]
    for k in range(len(low)):
        outside += (v[k] < least) | (v[k] > most)
    return outside


@compiled
def _fold(
    own: Extremes, run: Extremes, group: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """Add a stretch's extremes to the run's and to its groups', and forget them."""
    for k in range(len(group)):
        if own.low[k] < run.low[k]:
            run.low[k], run.low_at[k] = own.low[k], own.low_at[k]
        if own.high[k] > run.high[k]:
            run.high[k], run.high_at[k] = own.high[k], own.high_at[k]
        if own.low[k] <= own.high[k]:
            low[group[k]] = np.fmin(low[group[k]], own.low[k])
            high[group[k]] = np.fmax(high[group[k]], own.high[k])
        own.low[k], own.high[k] = np.inf, -np.inf


@compiled
def tally_rows(
    values: np.ndarray,
    edges: np.ndarray,
    run: Extremes,
    scratch: Extremes,
    stretches: np.ndarray,
    group: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    band: tuple[float, float],
    bus_of: np.ndarray,
    ticks_outside: np.ndarray,
) -> int:
    """``stretches`` are where each row of ``low`` and ``high`` starts, from the block's own on.

    Returns the ticks in which any voltage is outside the band.
    """
    any_outside = stretch = 0
    for row in range(len(edges) - 1):
        v, ticks = values[row], edges[row + 1] - edges[row]
        if _widen(scratch, v, edges[row], band[0], band[1]):
            any_outside, counted = any_outside + ticks, -1
            for k in range(len(group)):
                if (v[k] < band[0] or v[k] > band[1]) and bus_of[k] != counted:
                    counted = bus_of[k]
                    ticks_outside[counted] += ticks
        while stretch + 1 < len(stretches) and stretches[stretch + 1] <= edges[row + 1]:
            _fold(scratch, run, group, low[stretch], high[stretch])
            stretch += 1
            if stretches[stretch] < edges[row + 1]:
                _widen(scratch, v, edges[row], band[0], band[1])
    _fold(scratch, run, group, low[stretch], high[stretch])
    return any_outside


def tally_means(
    means: np.ndarray,
    edges: np.ndarray,
    kept: Extremes,
    band: tuple[float, float],
    bus_of: np.ndarray,
    ticks_outside: np.ndarray,
) -> int:
    """`tally_rows`, for rows that need no stretches of time."""
    nowhere, group = np.full((1, 1), np.nan), np.zeros(len(bus_of), int)
    stretch = edges[:1], group, nowhere, nowhere
    scratch = Extremes.none(len(bus_of))
    return tally_rows(means, edges, kept, scratch, *stretch, band, bus_of, ticks_outside)
