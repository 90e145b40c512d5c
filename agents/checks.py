"""Range checks for constructors, worded for the person who wrote the scenario."""

import math
from collections.abc import Sequence


def positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be above 0, not {value}")
    return float(value)


def not_negative(name: str, value: float) -> float:
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return float(value)


def near_one(name: str, value: float) -> float:
    if not 0.5 <= value <= 1.5:
        raise ValueError(f"{name} is a voltage in p.u., so between 0.5 and 1.5, not {value}")
    return float(value)


def pairs(name: str, values: Sequence[Sequence[float]], meaning: str) -> list[tuple[float, float]]:
    if any(len(pair) != 2 or not math.isfinite(sum(pair)) for pair in values):
        raise ValueError(f"{name} must be pairs of numbers, {meaning}")
    return [(float(first), float(second)) for first, second in values]
