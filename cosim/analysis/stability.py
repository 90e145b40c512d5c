"""Whether a fleet settles at one moment."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents import Observation
from cosim.analysis.conditions import damped_slopes, dominant_mode
from cosim.analysis.devices import rest_together
from cosim.analysis.laws import Law
from cosim.analysis.moments import Moment
from cosim.analysis.settling import SETTLED
from grid.errors import PowerFlowError, listing

CONTINUOUS_OPERATION_PU = 0.88
"""IEEE 1547's lower limit. The operating range is followed down to here, or 0.05 p.u. under
the lowest voltage with or without control if that is lower."""


class Start(NamedTuple):
    """Where q and the controls stand as a moment begins, and the controls without q."""

    q: np.ndarray | None = None
    positions: np.ndarray | None = None
    bare_positions: np.ndarray | None = None


class Case:
    """A moment and the laws in force at it. Raises `PowerFlowError` if it has no solution.

    Inverters in ``ever_able`` count as able
    to act even without headroom, since they have some at a tick that is not examined.
    """

    def __init__(
        self,
        moment: Moment,
        laws: list[Law],
        start: Start | None = None,
        ever_able: np.ndarray | bool = False,
    ) -> None:
        self.moment, self.laws = moment, moment.laws(laws, ever_able)
        self._zero = np.zeros(len(laws))
        before, positions, bare_positions = start or Start()
        self._before = (
            self._zero if before is None else before.clip(self.laws.q_min, self.laws.q_max)
        )
        if bare_positions is not None:
            moment.move_to(bare_positions)
        moment.rest_controls(self._zero)
        self.bare_positions = moment.positions
        self.service_v_uncontrolled = moment.service_v(self._zero)
        if positions is not None:
            moment.move_to(positions)
        self.rest = rest_together(self.laws, moment)
        self.powers, self.positions = self.rest.powers, moment.positions
        self.q = self.powers.imag
        self.service_v = moment.service_v(self.powers)
        self.v = moment.voltage(self.powers)
        self.is_known = not (self.laws.of_kind("unknown") & self.laws.can_act).any()

    def with_gammas(self, gammas: np.ndarray) -> None:
        """Steps change neither the equilibrium nor, up to 1, the operating range."""
        each = [replace(law, gamma=g) for law, g in zip(self.laws.each, gammas, strict=True)]
        self.laws = self.moment.laws(each, self.laws.can_act)

    @cached_property
    def worst(self) -> np.ndarray:
        """Each sensitivity at its largest over the operating range, and the taps that it
        leads to.
        """
        moment, lowest = self.moment, self._lowest_reach()
        worst = np.maximum.reduce(
            [np.abs(moment.sensitivity(q)) for q in (self._zero, self.powers, lowest)]
        )
        for q in (lowest, self._zero) if moment.regulation else ():
            with contextlib.suppress(PowerFlowError):
                moment.rest_controls(q)
                worst = np.maximum(worst, np.abs(moment.sensitivity(q)))
            moment.move_to(self.positions)
        return worst

    def _lowest_reach(self) -> np.ndarray:
        """The low corner of the least box of q that holds the start and that the laws stay in.

        Voltages rise with every q and curves fall with the voltage, so each corner of the box
        gives the other. Sensitivities are largest where the voltages are lowest.
        """
        laws, voltage = self.laws, self.moment.voltage
        unknown = laws.of_kind("unknown") * laws.q_max
        overshoot = np.where(laws.of_kind("d2"), 1.0, np.maximum(laws.gammas, 1.0))
        lowest_pu = min(np.nanmin(self.service_v), np.nanmin(self.service_v_uncontrolled))
        floor_pu = min(CONTINUOUS_OPERATION_PU, lowest_pu - 0.05)
        low = np.minimum.reduce([self._zero, self._before, self.q])
        high = np.maximum.reduce([self._zero, self._before, self.q, unknown])
        low = self._toward(self.q, low, floor_pu)
        for _ in range(30):
            high = np.maximum(high, np.minimum(laws.target(voltage(low)) * overshoot, laws.q_max))
            v_high = voltage(self._toward(self.q, high, floor_pu))
            wanted = np.maximum(laws.target(v_high) * overshoot - unknown, laws.q_min)
            wanted = np.minimum(low, wanted)
            if np.all(low - wanted <= 1e-3 * (laws.q_max - laws.q_min) / 2):
                break
            low = self._toward(low, wanted, floor_pu)
            if low is not wanted:
                break
        return low

    def _toward(self, safe: np.ndarray, goal: np.ndarray, floor_pu: float) -> np.ndarray:
        """``goal``, or as far towards it as the power flow solves with voltages over the floor."""

        def holds(q: np.ndarray) -> bool:
            try:
                return bool(np.nanmin(self.moment.service_v(q)) >= floor_pu)
            except PowerFlowError:
                return False

        if holds(goal):
            return goal
        for _ in range(6):
            middle = (safe + goal) / 2
            safe, goal = (middle, goal) if holds(middle) else (safe, middle)
        return safe

    @cached_property
    def local_slopes(self) -> np.ndarray:
        return self.laws.local_slopes(self.v)

    def local_gain(self) -> tuple[float, np.ndarray]:
        """At the equilibrium. Above 1, the loop's Jacobian has an eigenvalue below −1."""
        slopes = self.local_slopes
        weights = np.where(slopes > 0, damped_slopes(slopes, self.laws.steps(slopes)), 0.0)
        return dominant_mode(weights, self.moment.sensitivity(self.powers))

    def uncovered(self) -> list[str]:
        """What puts this case outside the theory."""
        inverters, laws = self.moment.study.inverters, self.laws
        acting = [i for i, can in zip(inverters, laws.can_act, strict=True) if can]
        names = np.array([inverter.name for inverter in inverters], object)
        groups = {
            "a plug-in without a curve": names[laws.of_kind("unknown") & laws.can_act],
            "a plug-in's own step rule": names[laws.of_kind("own step") & laws.can_act],
            "volt-watt": names[laws.limiting],
            "power that gives way to q": names[
                laws.delivered(np.where(laws.high > -laws.low, laws.high, laws.low)).real
                < self.moment.p_mw
            ],
            "trips": names[[law.trip_band_pu[1] < math.inf for law in laws.each]],
            "delays": [i.name for i in acting if i.delay],
        }
        found = [f"{what} ({listing(who, 3)})" for what, who in groups.items() if len(who)]
        if len({(i.plan.period, i.plan.offset % i.plan.period) for i in acting}) > 1:
            found.append("unequal clocks")
        if not self.moment.study.feeder.balanced:
            found.append("unbalanced feeders")
        if reason := self.moment.study.feeder.needs_reference:
            found.append(reason)
        if (self.moment.sensitivity(self.powers).diagonal() < 0).any():
            found.append("a voltage that falls as q rises")
        return found

    def verdict(self) -> tuple[str, str]:
        if uncovered := self.uncovered():
            return "uncertain", f"The theory does not cover {', '.join(uncovered)}. Run it to see."
        if not self.laws.can_act.any():
            return "stable", "No inverter can act, so nothing can hunt."
        gain, local = dominant_mode(self.laws.weights(), self.worst)[0], self.local_gain()[0]
        if local > 1 + 1e-6 and self.q.any():
            size = f"{local:.3f}, above 1" if local < math.inf else "unbounded: a step is too long"
            return "unstable", f"The equilibrium repels. The loop gain there is {size}."
        d2 = self.laws.of_kind("d2") & self.laws.can_act
        if (kinked := d2 & self.laws.at_kink(self.q)).any():
            who = listing(np.array(self.moment.study.timeline.names, object)[kinked], 3)
            return "uncertain", (
                f"The theory does not cover D2 at a kink: the optimum of {who} lies in the "
                "deadband, so expect chatter that shrinks with gamma."
            )
        if gain >= 1:
            return "uncertain", (
                f"The equilibrium attracts (loop gain {local:.3f}), but with every inverter that "
                f"can act, at the worst point on the way, the gain is {gain:.3f}. "
                "A large swing may keep itself going."
            )
        if d2.any() and not self._clears_kinks(d2):
            return "uncertain", (
                "The theory does not cover D2 at a kink, and on its way D2 keeps crossing one. "
                "A smaller gamma helps."
            )
        return "stable", (
            f"The loop gain stays below 1. It is at most {gain:.3f}, with every inverter that "
            "can act, over the whole operating range."
        )

    def _clears_kinks(self, d2: np.ndarray) -> bool:
        """Whether the laws' map reaches a ball about q* without kinks, where it contracts."""
        room = min(
            (
                abs(self.q[k] - kink) / math.sqrt(self.laws.gammas[k])
                for k in np.flatnonzero(d2)
                for kink in self.laws.each[k].curve.kinks
                if self.laws.low[k] < kink < self.laws.high[k]
            ),
            default=math.inf,
        )
        moment, laws = self.moment, self.laws
        plans = [inverter.plan for inverter in moment.study.inverters]
        agents = [plan.spec_at(moment.tick).build(plan.nameplate) for plan in plans]
        norm = np.where(d2, laws.gammas, laws.gammas * laws.slopes)
        q = self._before
        for agent, start in zip(agents, q.tolist(), strict=True):
            vars(agent)["q_mvar"] = start
        for _ in range(max(100, 20_000 // len(q))):
            if np.sum((q - self.q)[norm > 0] ** 2 / norm[norm > 0]) < room**2:
                return True
            try:
                seen = zip(
                    np.nan_to_num(moment.voltage(q)), laws.q_min, laws.q_max, agents, strict=True
                )
            except PowerFlowError:
                return False
            q = np.array([agent.step(Observation(0.0, *own)) for *own, agent in seen])
        return False

    def steps_to_settle(self) -> int | None:
        """On the grid's tangent at the equilibrium, to the tolerance that a run applies."""
        laws, study = self.laws, self.moment.study
        steps = laws.steps(np.where(self.local_slopes > 0, self.local_slopes, laws.slopes))
        matrix, q, sizes = self.moment.sensitivity(self.powers), self._before, list[float]()
        while len(sizes) < 400:
            if (size := np.abs((q - self.q) / study.timeline.s_mva).max()) <= SETTLED:
                break
            sizes.append(size)
            wanted = laws.wanted(self.v + matrix @ (q - self.q))
            q = np.clip(q - steps * (q - wanted), laws.q_min, laws.q_max)
        count = len(sizes)
        if count == 400:
            if (rate := (sizes[-1] / sizes[-101]) ** 0.01) >= 1:
                return None
            count += math.ceil(math.log(SETTLED / sizes[-1]) / math.log(rate))
        return count * study.cycle
