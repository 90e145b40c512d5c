"""A profile's peak and energy in words, so that a misreading shows."""

from typing import NamedTuple

import numpy as np

from grid.profiles.series import Profile
from grid.units import DAY_S, HOUR_S

_PREFIXES = (1.0, "M"), (1e-3, "k"), (1e-6, "")


class Measure(NamedTuple):
    """What a profile's values are: factors, or millions of ``symbol``."""

    symbol: str
    is_power: bool

    def power(self, *values: float) -> str:
        return self._prefixed(values, "") if self.is_power else _numbers(values, 1.0)

    def energy(self, *value_s: float) -> str:
        hours = tuple(value / HOUR_S for value in value_s)
        if self.is_power:
            return self._prefixed(hours, "h")
        return f"{_numbers(hours, 1.0)} k{self.symbol}h per k{self.symbol}"

    def _prefixed(self, values: tuple[float, ...], suffix: str) -> str:
        largest = max(map(abs, values))
        size, prefix = next((each for each in _PREFIXES if largest >= each[0]), _PREFIXES[-1])
        return f"{_numbers(values, size)} {prefix}{self.symbol}{suffix}"


def peak_and_energy(profile: Profile, measure: Measure) -> str:
    """Of several columns, the least and the greatest."""
    top, bottom = profile.values.max(axis=0), profile.values.min(axis=0)
    peaks = np.where(top >= -bottom, top, bottom)
    peak = f"a peak of {measure.power(peaks.min(), peaks.max())}"
    span_s = profile.end_s - profile.time_s[0]
    if np.isinf(span_s):
        return f"{peak}, for ever"
    energy = np.diff(profile.time_s) @ profile.values[:-1] + profile.interval_s * profile.values[-1]
    if span_s < DAY_S:
        hours = f"{span_s / HOUR_S:.3g} h of a day"
        return f"{peak}, and {measure.energy(energy.min(), energy.max())} in its {hours}"
    daily = energy * DAY_S / span_s
    return f"{peak}, and {measure.energy(daily.min(), daily.max())} a day"


def _numbers(values: tuple[float, ...], size: float) -> str:
    return " to ".join(dict.fromkeys(f"{float(f'{value / size:.4g}'):,.12g}" for value in values))
