"""The curves that keep the limits at the least cost, on the tangent, by SciPy's L-BFGS-B."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from cosim.designing.curves import UNITS, Curves
from cosim.equilibrium.linearised import Model

CURTAILMENT_WEIGHT = 5.0
"""A curtailed MWh costs this many times as much as a Mvarh, or as a MWh of losses."""
DEEP_PU = 0.01
"""While the limits cannot be kept, this much beyond them weighs as much as being outside at all."""
SOFTNESS_PU = 0.002
"""A moment's penalty grows as the square of its excess up to about here, and then ever more slowly,
so that it nearly counts the moments outside."""
PRICES = 0.002 * 4.0 ** np.arange(8)
"""Of that penalty, against the cost of all the fleet's rating in Mvar."""
FIRST_PRICE = 2.048
"""High, since a curve that a low price has flattened has no gradient to come back by."""
NEXT_PRICE = 1.5
"""A price that is worth trying differs from the last by more than this factor."""
STALLED = 0.97
"""A higher price that leaves this much of the breach is the last to be tried."""
ITERATIONS, CLOSER = 50, 3
FIRST_STEP = 0.2
"""In the curves' `UNITS`."""


class Goal(NamedTuple):
    v_min_pu: float
    v_max_pu: float
    margin_pu: float
    """Aimed for inside the limits, for what the tangent and the moments miss."""
    allowed: float
    """The share of the time that may be spent outside."""


class Score(NamedTuple):
    """Less is better, in this order."""

    breach: float
    cost: float


def score_of(outside: float, excess_pu: float, cost: float, allowed: float) -> Score:
    """All are means over time."""
    return Score(outside - allowed + excess_pu / DEEP_PU if outside > allowed else 0.0, cost)


class Fit(NamedTuple):
    numbers: np.ndarray
    """A row for each of a curve's numbers, and a column for each inverter or one for all."""
    price: float
    score: Score


@dataclass
class Fitter:
    models: Sequence[Model]
    goal: Goal
    bounds: np.ndarray
    on_step: Callable[[], None]

    def curves(self, numbers: np.ndarray) -> Curves:
        return Curves(*np.broadcast_to(numbers, (len(numbers), len(self.models[0].fleet.free))))

    def _evaluate(self, numbers: np.ndarray, price: float) -> tuple[float, np.ndarray, Score]:
        curves, goal = self.curves(numbers), self.goal
        count = sum(len(model.shares) for model in self.models)
        cost = penalty = outside = excess = 0.0
        gradient = np.zeros((len(numbers), len(curves.v_ref)))
        for model in self.models:
            rest = model.rest(curves)
            own, by_q = _running_cost(model, rest.q)
            v = model.gauges_idle + rest.q @ model.of_gauges
            beyond = (
                v - v.clip(goal.v_min_pu + goal.margin_pu, goal.v_max_pu - goal.margin_pu)
            ) / SOFTNESS_PU
            size = np.square(beyond).sum(axis=1)
            weights = model.shares if goal.allowed else (model.shares + 1 / count) / 2
            cost, penalty = cost + model.shares @ own, penalty + price * weights @ np.log1p(size)
            by_v = (2 * price / SOFTNESS_PU * weights / (1 + size))[:, None] * beyond
            gradient += model.gradient(
                curves, rest, model.shares[:, None] * by_q + by_v @ model.of_gauges.T
            )
            worst_pu = np.abs(beyond).max(axis=1) * SOFTNESS_PU - goal.margin_pu * (
                1 if goal.allowed else 0.5
            )
            outside = outside + weights @ (worst_pu > 0)
            excess = excess + weights @ worst_pu.clip(0)
        if numbers.shape[1] == 1:
            gradient = gradient.sum(axis=1, keepdims=True)
        return cost + penalty, gradient, score_of(outside, excess, cost, goal.allowed)

    def at_price(self, start: np.ndarray, price: float) -> Fit:
        units = UNITS[:, None]
        least, most = (
            np.broadcast_to(end[:, None] / units, start.shape).ravel() for end in self.bounds
        )
        first = (start / units).ravel().clip(least, most)
        steepest = np.abs(
            self._evaluate(first.reshape(start.shape) * units, price)[1] * units
        ).max()
        scale = FIRST_STEP / (steepest or 1.0)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self._evaluate(x.reshape(start.shape) * units, price)
            return scale * value, scale * (gradient * units).ravel()

        options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS, "ftol": 1e-6}
        x = first
        if (least < most).any():
            x = minimize(
                objective,
                x,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(least, most),
                options=options,
            ).x
        numbers = (x.reshape(start.shape) * units).clip(*self.bounds[..., None])
        self.on_step()
        return Fit(numbers, price, self._evaluate(numbers, price)[2])

    def fit(self, start: np.ndarray, price: float) -> Fit:
        """From a price, up until the limits are kept, or down while they are; and then between."""
        fits = [self.at_price(start, price)]
        is_kept = not fits[0].score.breach
        ladder = (
            PRICES[price / NEXT_PRICE > PRICES][::-1]
            if is_kept
            else PRICES[NEXT_PRICE * price < PRICES]
        )
        for step in ladder:
            fits.append(self.at_price(fits[-1].numbers, step))
            last, before = (fit.score.breach for fit in fits[:-3:-1])
            if (not last) != is_kept or last > STALLED * before > 0:
                break
        for _ in range(CLOSER if self.goal.allowed else 0):
            kept, broken = ([f for f in fits if bool(f.score.breach) == b] for b in (False, True))
            if kept and broken:
                best = min(kept, key=lambda f: f.score)
                fits.append(
                    self.at_price(best.numbers, (best.price * max(f.price for f in broken)) ** 0.5)
                )
        return min(fits, key=lambda fit: fit.score)


def _running_cost(model: Model, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each moment, over the fleet's rating; and its gradient in q."""
    s_mva = model.fleet.s_mva
    left_mw = np.sqrt(np.maximum(s_mva**2 - q**2, 1e-6 * s_mva**2))
    curtailed_mw, heat = (model.p_mw - left_mw).clip(0), q @ model.tangent.resistance
    each = np.abs(q) + CURTAILMENT_WEIGHT * curtailed_mw + q * (model.of_losses + heat)
    by_q = (
        np.sign(q)
        + CURTAILMENT_WEIGHT * (curtailed_mw > 0) * q / left_mw
        + model.of_losses
        + 2 * heat
    )
    return each.sum(axis=1) / s_mva.sum(), by_q / s_mva.sum()
