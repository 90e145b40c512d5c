"""Whether a feeder's coordinates are longitudes and latitudes. No format of ours says so."""

import math

import numpy as np

DEGREES_ACROSS = 2
"""Coordinates that span less, and could be degrees, are taken for those."""
OPEN_SEA = 5
"""There is no land within so many degrees of (0, 0), and many a schematic."""


def as_degrees(places: np.ndarray | None) -> np.ndarray | None:
    """The places, if they are geographic. NaN where one is unknown, which files write as (0, 0)."""
    if places is None:
        return None
    if not (is_known := np.isfinite(places).all(axis=1) & places.any(axis=1)).any():
        return None
    known = places[is_known]
    is_on_earth = (np.abs(known) <= (180, 90)).all() and np.abs(known).max() > OPEN_SEA
    if not is_on_earth or np.ptp(known, axis=0).max() >= DEGREES_ACROSS:
        return None
    return np.where(is_known[:, None], places, np.nan)


def unstretched(places: np.ndarray | None) -> np.ndarray | None:
    """For a map, on which a degree of longitude is shorter than one of latitude."""
    if places is None or (degrees := as_degrees(places)) is None:
        return places
    return np.asarray(places * (math.cos(math.radians(np.nanmean(degrees[:, 1]))), 1))
