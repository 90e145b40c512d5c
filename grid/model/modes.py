"""Reactive modes without feedback: q follows from the inverter's own p."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

MOST_POINTS = 12
CATEGORY_B_WATT_VAR = ((-1.0, 0.44), (-0.5, 0.0), (0.5, 0.0), (1.0, -0.44))
"""IEEE 1547's default, as (p, q) over the rating. Negative p is a battery that charges."""
ALONG_THE_CURVE, AT_THE_SAME_Q, AT_THE_SAME_POWER_FACTOR = range(3)
"""How p gives way to the rating. The last two start from what the panels' whole power calls for."""


class Mode(NamedTuple):
    """A curve over p, straight between its points and flat beyond them. One point is a constant."""

    points: tuple[tuple[float, float], ...]
    """(p, q) over the base, or (p over the base, power factor). Negative absorbs."""
    is_power_factor: bool
    base_mva: float = 0.0
    """Zero stands for the inverter's rating."""
    var_priority: bool = True
    gives_way: int = ALONG_THE_CURVE
    of_headroom: bool = False
    """Its q is a share of √(s² − p²), and not of the base."""

    @property
    def label(self) -> str:
        if len(self.points) > 1:
            return "cos φ(P)" if self.is_power_factor else "watt-var"
        return f"power factor {self.points[0][1]:.4g}" if self.is_power_factor else "fixed q"


def power_factor(setting: float | Iterable[Sequence[float]]) -> Mode:
    return Mode(_points([(0.0, setting)] if isinstance(setting, int | float) else setting), True)


def watt_var(points: Iterable[Sequence[float]] = CATEGORY_B_WATT_VAR) -> Mode:
    return Mode(_points(points), False)


def fixed_q(q_mvar: float) -> Mode:
    return Mode(((0.0, q_mvar),), False, base_mva=1.0)


def as_saved(s_mva: complex) -> Mode | None:
    """The power factor of a saved p + jq; or its q, where there is no p."""
    if not s_mva.imag:
        return None
    if not s_mva.real:
        return fixed_q(s_mva.imag)
    return power_factor(math.copysign(s_mva.real / abs(s_mva), s_mva.imag * s_mva.real))


def _points(points: Iterable[Sequence[float]]) -> tuple[tuple[float, float], ...]:
    return tuple(sorted((float(p), float(value)) for p, value in points))
