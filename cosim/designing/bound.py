"""What full communication would reach: the least |q| that keeps the limits, moment by moment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from cosim.equilibrium.linearised import Model
from cosim.scenario.model import Limits

EXCESS_PRICE = 1e5
"""Per p.u., against the fleet's whole rating. So the limits come first."""
ROUNDING_PU = 1e-6
_NONE = np.zeros((2, 0), int)
_ROWS_AT_ONCE, _ROUNDS = 12, 12


class Optimum(NamedTuple):
    q_mvar: float
    """Σ |q|."""
    excess_pu: float
    v: np.ndarray
    binding: np.ndarray
    """The gauges at a limit, over their sides: 1 for the upper, and −1 for the lower."""


class Bound(NamedTuple):
    """Means over time, and the moment that is furthest from the limits."""

    outside: float
    q_mvar: float
    worst: tuple[Model, int, Optimum]


def least_q(
    model: Model, row: int, limits: Limits, rating: float = 1.0, likely: np.ndarray = _NONE
) -> Optimum:
    """A linear programme, to which the voltages that break a limit are added a few at a time."""
    rise, idle = model.tangent.of_gauges, model.all_idle[row]
    scale = np.where(model.q_min[row] < model.q_max[row], rating, 1.0)  # a mode keeps its q
    low, high = (scale * end[row] for end in model.standard_range)
    total, count = model.fleet.s_mva.sum(), len(low)
    bounds = np.c_[np.r_[low, -high, 0], np.r_[high, -low, np.inf]].clip(0) / total
    q, slack_pu = np.clip(0, low, high), 0.0
    (gauges, ways), binding = likely[:, ~np.isnan(idle[likely[0]])], _NONE
    for _ in range(_ROUNDS):
        v = idle + q @ rise
        beyond = np.nan_to_num(np.fmax(v - limits.v_max_pu, limits.v_min_pu - v), nan=-1)
        worst = np.argsort(-beyond, kind="stable")[:_ROWS_AT_ONCE]
        if not len(worst := worst[beyond[worst] > slack_pu + ROUNDING_PU]):
            break
        gauges = np.r_[gauges, worst]
        ways = np.r_[ways, np.where(v[worst] > limits.v_max_pu, 1, -1)]
        rows = ways[:, None] * rise[:, gauges].T * total
        room = np.where(ways > 0, limits.v_max_pu - idle[gauges], idle[gauges] - limits.v_min_pu)
        costs = np.r_[np.ones(2 * count), EXCESS_PRICE]
        matrix = np.c_[rows, -rows, -np.ones(len(rows))]
        found = linprog(costs, matrix, room, bounds=bounds, options={"presolve": False})
        x, binding = found.x, np.array([gauges, ways])[:, found.slack < ROUNDING_PU]
        q, slack_pu = (x[:count] - x[count:-1]) * total, x[-1]
    return Optimum(
        float(np.abs(q).sum()),
        slack_pu if slack_pu > ROUNDING_PU else 0.0,
        idle + q @ rise,
        binding,
    )


def bound_of(models: Sequence[Model], limits: Limits, allowed: float) -> Bound:
    """Time outside that is allowed goes to the dearest moments."""
    each: list[tuple[Model, int, Optimum]] = []
    for model in models:
        for row in range(len(model.ticks)):
            each.append(
                (
                    model,
                    row,
                    least_q(model, row, limits, likely=each[-1][2].binding if each else _NONE),
                )
            )
    shares = np.concatenate([model.shares for model in models])
    q_mvar, excess_pu = np.transpose([optimum[:2] for *_, optimum in each])
    order = np.lexsort((-q_mvar, excess_pu == 0))
    spared = np.zeros(len(shares), bool)
    spared[order] = (np.cumsum(shares[order]) <= allowed) & (q_mvar[order] > 0) & (allowed > 0)
    outside = float(shares @ (spared | (excess_pu > 0)))
    return Bound(outside, float(shares @ (q_mvar * ~spared)), each[excess_pu.argmax()])
