"""IEEE 1547's Volt/VAR curve as seven numbers, each with a range of its own.

q is ``q1`` at low voltages and falls to 0 over ``ramp_below``. It stays 0 from ``below`` under the
reference voltage to ``above`` over it, and then falls to −``q4`` over ``ramp_above``.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.design_keys import STANDARD, Ranges
from grid.compiling import compiled

DIGITS = 4
ROUNDED = 0.06
"""The fit rounds each corner off, over this much of the ramp on either side, to have a gradient."""


class Curves(NamedTuple):
    """Each runs over the inverters. The last two are shares of the rating."""

    v_ref: np.ndarray
    below: np.ndarray
    above: np.ndarray
    ramp_below: np.ndarray
    ramp_above: np.ndarray
    q1: np.ndarray
    q4: np.ndarray

    def ramps(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far v is along the injecting and the absorbing ramp, which run from 0 to 1."""
        low, high = self.v_ref - self.below, self.v_ref + self.above
        return (low - v) / self.ramp_below, (v - high) / self.ramp_above

    def at(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """q over the rating, and how steeply it falls."""
        (up, on_up), (down, on_down) = map(_held_to_ramp, self.ramps(v))
        slope = on_up * (self.q1 / self.ramp_below) + on_down * (self.q4 / self.ramp_above)
        return up * self.q1 - down * self.q4, slope

    def gradient(self, v: np.ndarray, weights: np.ndarray) -> "Curves":
        """Of Σ weights · q, with a row of v and of weights for each moment."""
        up, down = self.ramps(v)
        (injects, on_up), (absorbs, on_down) = _held_to_ramp(up), _held_to_ramp(down)
        on_up *= weights * (self.q1 / self.ramp_below)
        on_down *= weights * (self.q4 / self.ramp_above)
        by_low, by_high = on_up.sum(axis=0), on_down.sum(axis=0)
        return Curves(
            v_ref=by_low + by_high,
            below=-by_low,
            above=by_high,
            ramp_below=-(on_up * up).sum(axis=0),
            ramp_above=(on_down * down).sum(axis=0),
            q1=(weights * injects).sum(axis=0),
            q4=-(weights * absorbs).sum(axis=0),
        )

    def keys_of(self, k: int) -> dict[str, Any]:
        """For ``ieee1547``, rounded as a settings file would have them."""
        v_ref, below, above, ramp_below, ramp_above, q1, q4 = (
            round(float(x[k]), DIGITS) for x in self
        )
        voltages = 1 - below - ramp_below, 1 - below, 1 + above, 1 + above + ramp_above
        points = [
            [round(v, DIGITS), q + 0.0] for v, q in zip(voltages, (q1, 0, 0, -q4), strict=True)
        ]
        return {"points": points, "v_ref_pu": v_ref}


def _held_to_ramp(along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut off at 0 and 1, and the derivative of that."""
    held, slope = np.empty((2, *along.shape))
    _round_off(np.ascontiguousarray(along).ravel(), held.ravel(), slope.ravel())
    return held, slope


@compiled
def _round_off(along: np.ndarray, held: np.ndarray, slope: np.ndarray) -> None:
    for k in range(len(along)):
        entered = min(max((along[k] + ROUNDED) / (2 * ROUNDED), 0.0), 1.0)
        left = min(max((along[k] - 1 + ROUNDED) / (2 * ROUNDED), 0.0), 1.0)
        straight = min(max(along[k] - ROUNDED, 0.0), 1.0)
        held[k], slope[k] = straight + ROUNDED * (entered**2 - left**2), entered - left


CATEGORY_B = np.array([1.0, 0.02, 0.02, 0.06, 0.06, 0.44, 0.44])
UNITS = np.array([0.02, 0.02, 0.02, 0.05, 0.05, 0.3, 0.3])
"""Changes that matter about equally, for the optimiser."""
_KEYS = ("v_ref_pu", *["half_deadband_pu"] * 2, *["ramp_pu"] * 2, *["q_share"] * 2)
RAMPS = slice(3, 5)


def bounds_of(ranges: Ranges) -> np.ndarray:
    """The least and the greatest of each number. A ramp keeps clear of the standard's own ends,
    since a check of V1 against V2 − 0.02 is at the mercy of rounding.
    """
    bounds, last_digit = np.transpose([ranges.of(key) for key in _KEYS]), 10.0**-DIGITS
    least, most = STANDARD["ramp_pu"]
    bounds[:, RAMPS] = bounds[:, RAMPS].clip(least + last_digit, most - last_digit)
    return bounds
