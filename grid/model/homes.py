"""Behind a customer's meter: a battery takes the surplus, and the export limit cuts what is left.

Both go by the customer's own load and sun, and never by the voltage. So they shape the power that
an inverter is offered.
"""

import math
from typing import NamedTuple

import numpy as np

from grid.compiling import compiled

HOME = np.dtype(
    [
        ("inverter", int),
        ("is_last", bool),  # of the inverters behind one meter, which lie side by side
        ("limit_mw", float),
        ("battery_mw", float),
        ("battery_mwh", float),
        ("one_way", float),  # the efficiency of charging, and of discharging
    ],
    align=True,
)
_BRIM = 1e-12
"""Of a battery's energy. Within this of full or empty, it is so."""


class Supply(NamedTuple):
    """A row per tick, and a column per inverter behind a meter."""

    sun_mw: np.ndarray
    load_mw: np.ndarray
    """Its customer's."""
    most_mw: np.ndarray
    """One row: what each can deliver or draw. Zero while it is out of service."""


class Metered(NamedTuple):
    """Rows and columns as in `Supply`."""

    load_mw: np.ndarray
    stored_mwh: np.ndarray
    """As the tick begins."""
    gain_mwh: np.ndarray
    """What the tick adds to that."""
    battery_mw: np.ndarray
    """Positive while it discharges."""
    cut_mw: np.ndarray
    """By the export limit."""

    @classmethod
    def blank(cls, rows: int, columns: int) -> "Metered":
        return cls(*np.zeros((len(cls._fields), rows, columns)))


def metered(homes: np.ndarray, supply: Supply, stored_mwh: np.ndarray, hours: float) -> Metered:
    """For ticks of that many hours, each with its own charge."""
    found = Metered.blank(*supply.sun_mw.shape)
    found.load_mw[:], found.stored_mwh[:] = supply.load_mw, stored_mwh
    _share_all(homes, supply, found, hours)
    return found


@compiled
def _share_all(homes: np.ndarray, supply: Supply, found: Metered, hours: float) -> None:
    for row in range(len(supply.sun_mw)):
        _share(homes, supply, row, found, row, hours)


@compiled
def _share(
    homes: np.ndarray, supply: Supply, interval: int, found: Metered, row: int, hours: float
) -> None:
    """Fill a row whose charge is known. The batteries behind one meter take their turns."""
    sun, first = supply.sun_mw[interval], 0
    for last in range(len(homes)):
        if not homes[last]["is_last"]:
            continue
        surplus, output = -supply.load_mw[interval, last], 0.0
        for k in range(first, last + 1):
            surplus += sun[k]
        for k in range(first, last + 1):
            own, stored, most = homes[k], found.stored_mwh[row, k], supply.most_mw[k]
            room = (own["battery_mwh"] - stored) / (own["one_way"] * hours)
            charge = max(min(surplus, own["battery_mw"], most + sun[k], room), 0.0)
            left = stored * own["one_way"] / hours
            discharge = max(min(-surplus, own["battery_mw"], most - sun[k], left), 0.0)
            found.gain_mwh[row, k] = (charge * own["one_way"] - discharge / own["one_way"]) * hours
            found.battery_mw[row, k] = discharge - charge
            surplus += discharge - charge
            output += max(sun[k] + discharge - charge, 0.0)
        excess = surplus - homes[last]["limit_mw"]
        share = min(excess / output, 1.0) if excess > 0 and output > 0 else 0.0
        for k in range(first, last + 1):
            found.cut_mw[row, k] = share * max(sun[k] + found.battery_mw[row, k], 0.0)
        first = last + 1


@compiled
def after(own: np.void, stored_mwh: float, gain_mwh: float) -> float:
    """One battery's charge."""
    stored_mwh += gain_mwh
    if stored_mwh > (1 - _BRIM) * own["battery_mwh"]:
        return float(own["battery_mwh"])
    return 0.0 if stored_mwh < _BRIM * own["battery_mwh"] else stored_mwh


@compiled
def follow_charge(
    homes: np.ndarray,
    supply: Supply,
    edges: np.ndarray,
    hours: float,
    found: Metered,
    ticks: np.ndarray,
) -> int:
    """Through the intervals between ``edges``, from the charge in the first row of ``found``.

    A row begins with each interval, and wherever a battery cannot go on as it did. ``ticks`` gets
    the start of each. Returns the last row, which has only its tick and its charge.
    """
    row, interval, stored = 0, 0, found.stored_mwh
    ticks[0] = edges[0]
    while row + 1 < len(ticks) and interval + 1 < len(edges):
        _share(homes, supply, interval, found, row, hours)
        span = float(edges[interval + 1] - ticks[row])
        for k, own in enumerate(homes):
            gain = found.gain_mwh[row, k]
            if gain != 0:
                span = min(span, (own["battery_mwh"] * (gain > 0) - stored[row, k]) / gain)
        count = max(math.floor(span), 1)
        for k, own in enumerate(homes):
            stored[row + 1, k] = after(own, stored[row, k], count * found.gain_mwh[row, k])
        row += 1
        ticks[row] = ticks[row - 1] + count
        interval += ticks[row] == edges[interval + 1]
    return row
