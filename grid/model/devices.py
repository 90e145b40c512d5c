"""What an event or a control can set: lines, switches, taps, capacitors and substations."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

Kind = Literal["line", "switch", "trafo", "capacitor", "substation"]
SWITCHING: tuple[Kind, ...] = ("line", "switch")
"""The kinds that change what is connected. The others only change values."""


class Setting(NamedTuple):
    """The values of some of the branches' entries, as a function of a device's position."""

    entries: np.ndarray
    at: Callable[[float], np.ndarray]


class Source(NamedTuple):
    """Per p.u. of setpoint: voltages that are ``held`` at its points, or currents into them."""

    points: np.ndarray
    phasors: np.ndarray
    held: bool
    branch: int = -1
    """Its own impedance, if it has one."""


class End(NamedTuple):
    """Where a branch meets a bus: the rows of its matrix that are phases there."""

    bus: int
    branch: int
    rows: Sequence[int]
    amperes: float
    """Of a current of 1 p.u."""


@dataclass(eq=False)
class Device:
    """``position`` is 1 or 0 if closed or open, a tap, the steps in service, or a voltage."""

    kind: Kind
    name: str | None
    number: int | None
    position: float
    buses: tuple[int, ...] = ()
    gates: Sequence[int] = ()
    """The branches that are out while it is open."""
    joins: Sequence[tuple[int, int]] = ()
    """The points that are one node while it is closed."""
    setting: Setting | None = None
    source: Source | None = None
    ends: Sequence[End] = ()
    """A line's or a transformer's."""
    tapped_end: int = 0
    tap_step: float = 0.0
    """What one tap up adds to that winding's ratio."""
    lowest: float = -math.inf
    highest: float = math.inf
    obstacle: str = ""
    """Why it cannot be set, with the remedy."""
    remark: str = ""
    """What is assumed once it is set."""
    origin: tuple[str, int] = field(default=("", 0), repr=False)
    """Its table and row, for its source's own use."""


State = Mapping[Device, float]
"""The positions that were set since the feeder was read."""
