"""A circuit's conductors and each element's own matrix, in volts and siemens."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

WOUND = ("transformer", "autotrans")


class Tap(NamedTuple):
    """The tapped winding of a transformer. Position 0 is the ratio 1."""

    winding: int
    ratio: float
    least: float
    most: float
    step: float


@dataclass(eq=False)
class Primitive:
    kind: str
    name: str
    points: np.ndarray
    """A row for each of its terminals."""
    phases: int
    y: np.ndarray
    """As the script leaves it."""
    enabled: bool = True
    position: float = 1.0
    y_at: Callable[[float], np.ndarray] | None = None
    """Closed, at a tap, or with so many steps in service."""
    length_km: float = math.nan
    rated_amperes: float = 0.0
    """A line's or a transformer's, if the script gives it."""
    tap: Tap | None = None
    steps: int = 0
    windings: list[tuple[float, bool]] = field(default_factory=list)
    """Each one's rated kV, and whether it is a delta."""
    delta_turn: int = 1
    """1 if a delta's first winding runs to phase 2, and -1 if to phase 3."""
    volts: np.ndarray | None = None
    """A source's, at 1 p.u."""


@dataclass
class Circuit:
    point_of: dict[tuple[str, int], int] = field(default_factory=dict)
    """By bus and node."""
    primitives: list[Primitive] = field(default_factory=list)
    base_kv: dict[str, float] = field(default_factory=dict)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass
class ByPosition:
    matrices: list[np.ndarray]

    def __call__(self, position: float) -> np.ndarray:
        return self.matrices[round(position)]


@dataclass
class TapCurve:
    transformer: Primitive
    by_ratio: np.ndarray
    by_square: np.ndarray

    def __call__(self, position: float) -> np.ndarray:
        tap = self.transformer.tap
        assert tap
        shrink = tap.ratio / (1 + position * tap.step)
        return self.transformer.y + (shrink - 1) * self.by_ratio + (shrink**2 - 1) * self.by_square
