"""What an inverter can deliver: its reactive capacity Ω, and how p gives way to q."""

import math
from typing import NamedTuple

import numpy as np

from grid.compiling import compiled

STANDARD_Q = 0.44
"""Of the rating: the least reactive capability that IEEE 1547 asks for."""
STANDARD_NO_Q_UNDER, STANDARD_FULL_Q_FROM = 0.05, 0.20
"""Of the rated power. Between the two, the capability asked for grows in proportion to p."""


class Capability(NamedTuple):
    """One inverter's. Powers are in MW and Mvar."""

    s_mva: float
    var_priority: bool = False
    tan_rho: float = math.inf
    """Of its least power factor."""
    q_min_rated: float = -math.inf
    q_max_rated: float = math.inf
    no_q_under_mw: float = 0.0
    full_q_from_mw: float = 0.0
    """Below this power, the rated q shrinks in proportion to p."""
    p_rating: float = 1.0
    """The greatest p, over ``s_mva``."""


CAPABILITY = np.dtype([(name, kind) for name, kind in Capability.__annotations__.items()])


def tan_of(power_factor: float) -> float:
    """A power factor of 0 means no such limit."""
    return math.sqrt(1 - power_factor**2) / power_factor if power_factor else math.inf


@compiled
def capacity(own: np.void, p_mw: float, floor: float, ceiling: float) -> tuple[float, float]:
    """Ω at the active power that the inverter is offered and allowed, within fixed limits.

    With watt priority it is the paper's ±min(|p| tan ρ, √(s² − p²)). With var priority the second
    term is s, or s sin ρ, since p gives way.
    """
    s, p, tan_rho = own["s_mva"], abs(p_mw), own["tan_rho"]
    most = s if own["var_priority"] else math.sqrt(max(s * s - p * p, 0.0))
    if tan_rho < math.inf:
        most = min(most, tan_rho * min(p, s / math.sqrt(1 + tan_rho * tan_rho)))
    if p < own["no_q_under_mw"] or most == 0 or (p == 0 and own["full_q_from_mw"] > 0):
        return 0.0, 0.0
    share = p / own["full_q_from_mw"] if p < own["full_q_from_mw"] else 1.0
    return max(-most, floor, share * own["q_min_rated"]), min(
        most, ceiling, share * own["q_max_rated"]
    )


@compiled
def deliver(
    own: np.void, p_mw: float, floor: float, ceiling: float, q_mvar: float, p_max_mw: float
) -> tuple[float, float, float, float]:
    """p, q and Ω, for the power that is available and an agent's answer."""
    p_mw = min(p_mw, p_max_mw)
    low, high = capacity(own, p_mw, floor, ceiling)
    q_mvar = min(max(q_mvar, low), high)
    if own["var_priority"] and p_mw * p_mw + q_mvar * q_mvar > own["s_mva"] ** 2:
        p_mw = math.copysign(math.sqrt(max(own["s_mva"] ** 2 - q_mvar * q_mvar, 0.0)), p_mw)
    return p_mw, q_mvar, low, high


class Offer(NamedTuple):
    """A row per tick and a column per inverter: the power available, and the fixed limits on q."""

    p_mw: np.ndarray
    floor_mvar: np.ndarray
    ceiling_mvar: np.ndarray


class Delivery(NamedTuple):
    p_mw: np.ndarray
    q_mvar: np.ndarray
    q_min_mvar: np.ndarray
    q_max_mvar: np.ndarray


def delivery(
    capabilities: np.ndarray,
    offer: Offer,
    q_mvar: np.ndarray | float = 0.0,
    p_max_mw: np.ndarray | float = math.inf,
) -> Delivery:
    """`deliver` for every row and inverter."""
    answers = np.empty((2, len(capabilities)))
    answers[0], answers[1] = q_mvar, p_max_mw
    found = np.empty((len(Delivery._fields), *offer.p_mw.shape))
    _deliver_all(capabilities, offer, answers[0], answers[1], found)
    return Delivery(*found)


@compiled
def _deliver_all(
    capabilities: np.ndarray,
    offer: Offer,
    q_mvar: np.ndarray,
    p_max_mw: np.ndarray,
    found: np.ndarray,
) -> None:
    for row in range(len(offer.p_mw)):
        for k, own in enumerate(capabilities):
            limits = offer.floor_mvar[row, k], offer.ceiling_mvar[row, k]
            values = deliver(own, offer.p_mw[row, k], limits[0], limits[1], q_mvar[k], p_max_mw[k])
            for field in range(len(values)):
                found[field, row, k] = values[field]


@compiled
def beyond_standard(s_mva: float, p_mw: float, q_mvar: float) -> float:
    """How much of |q| IEEE 1547 would not ask for, since p is so low."""
    if abs(p_mw) >= STANDARD_FULL_Q_FROM * s_mva:
        return 0.0
    has_some = abs(p_mw) >= STANDARD_NO_Q_UNDER * s_mva
    return max(abs(q_mvar) - STANDARD_Q / STANDARD_FULL_Q_FROM * abs(p_mw) * has_some, 0.0)
