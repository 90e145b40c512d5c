"""Taps and capacitors that race the inverters.

The equilibrium lets the inverters settle between two moves of a device. A device whose delay is
shorter than their response does not wait for that, and may go to and fro for ever.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.hunting.held_loop import HeldLoop
from cosim.stability.case import Case
from cosim.stability.operating_range import toward
from cosim.stability.verdict import Verdict
from cosim.study.intervals import intervals_at
from cosim.tick.fleet_agents import FleetAgents, is_built_in
from grid.errors import PowerFlowError, listing
from grid.model.controls import CapacitorControl, Control, Quantity, Regulator

NewAgents = Callable[[], contextlib.AbstractContextManager[FleetAgents]]
TURNS, ROUNDS, LONGEST_ROUND = 8, 16, 20_000
"""A device cycles if it turns round so often in so many rounds, each of so many ticks at most."""
LAGS_PER_ROUND = 3
QUIET, AT_REST = 1e-3, 1e-4
"""Of the rating: the drift in a round that ends a trial, and where ticks may be left out."""
TAPS_AWAY = 3
REMEDY = "Widen the band, lengthen the delay, or let the inverters respond sooner."


class Race(NamedTuple):
    devices: list[str]
    start: str
    is_from_rest: bool

    @property
    def sentence(self) -> str:
        goes = "goes" if len(self.devices) == 1 else "go"
        who = f"{listing(self.devices)} {goes}"
        return f"In a trial {self.start}, {who} to and fro for ever. {REMEDY}"


def with_devices_acting(cases: Sequence[Case]) -> tuple[Case, Verdict] | None:
    """For cases that are stable with the devices held: the verdict, unless it stays so."""
    study = cases[0].moment.study
    if not study.is_regulated:
        return None
    for case in cases:
        tick = case.moment.tick
        plans = [inverter.plan.held_at(tick) for inverter in study.inverters]
        if all(is_built_in(plan.spec_at(tick)) for plan in plans):  # a plug-in has its own trial
            agents = FleetAgents(plans)
            if race := race_of(case, lambda: contextlib.nullcontext(agents.copy_at(tick))):  # noqa: B023
                if race.is_from_rest and not study.varying:
                    return case, Verdict("unstable", race.sentence)
                return case, Verdict("uncertain", "The theory holds the taps and capacitors still.")
    return _in_between(cases) if study.varying else None


def race_of(case: Case, new_agents: NewAgents) -> Race | None:
    """From where a run finds the moment, and from where a dip and a swell would leave it."""
    moment, laws, controls = case.moment, case.laws, case.moment.study.feeder.controls
    if not moment.regulation:
        return None
    locked = moment.stage.locked | [_is_by_the_clock(control) for control in controls]
    first = case.bare_positions if case.start.positions is None else case.start.positions
    starts = {"from rest": (case.before, first)}
    for start, way, q in (("after a dip", 1, laws.high), ("after a swell", -1, laws.low)):
        moved = [_moved(own, at, way) for own, at in zip(controls, case.positions, strict=True)]
        positions = np.where(locked, case.positions, moved)
        starts[start] = toward(moment, case.q, q, case.floor_pu), positions
    for number, (start, (q, positions)) in enumerate(starts.items()):
        with contextlib.suppress(PowerFlowError), new_agents() as agents:
            if (cycling := _cycling(case, q, positions, locked, agents)).any():
                return Race([controls[k].name for k in np.flatnonzero(cycling)], start, not number)
    return None


def _is_by_the_clock(control: Control) -> bool:
    return isinstance(control, CapacitorControl) and control.quantity == Quantity.TIME


def _moved(control: Control, position: float, way: int) -> float:
    """So as to raise the voltage, or with a ``way`` of −1 to lower it."""
    if isinstance(control, Regulator):
        steps = math.copysign(TAPS_AWAY, control.rise_pu)
    else:
        steps = control.stride * (control.highest - control.lowest)
    return min(max(position + way * steps, control.lowest), control.highest)


def _waits_s(control: Control) -> float:
    """From one move to the next in the same direction, at the least."""
    if isinstance(control, Regulator):
        return 2 * control.delay_s + control.reverse_delay_s * bool(control.reverse)
    return control.on_delay_s + control.off_delay_s + control.dead_time_s


def _cycling(
    case: Case, q: np.ndarray, positions: np.ndarray, locked: np.ndarray, agents: FleetAgents
) -> np.ndarray:
    """By control."""
    moment, study = case.moment, case.moment.study
    slowest = min(case.channels().step.min(initial=1.0), 1.0)
    waits_s = max(map(_waits_s, study.feeder.controls))
    ticks = min(
        math.ceil(waits_s / study.step_s + LAGS_PER_ROUND * study.cycle / slowest), LONGEST_ROUND
    )
    intervals = intervals_at(
        study.timeline, moment.stage, moment.tick + np.array([0, ROUNDS * ticks])
    )
    answers = np.c_[q, np.full(len(q), math.inf)][None]
    held = HeldLoop(study, moment.stage, intervals, positions, answers, agents, locked)
    held.rest_within(AT_REST)
    for _ in range(ROUNDS):
        moves = held.operations.steps.sum()
        held.more(ticks)
        if held.operations.steps.sum() == moves and held.drift < QUIET:
            break
        if held.operations.own_turns.max() >= TURNS:
            return np.asarray(held.operations.own_turns >= TURNS / 2)
    return np.zeros(len(positions), bool)


def _in_between(cases: Sequence[Case]) -> tuple[Case, Verdict] | None:
    """A device that moves between the moments, by a step that spans its band, may cycle there."""
    case, moment = cases[0], cases[0].moment
    if not (regulation := moment.regulation):
        return None
    places = [at for own in cases for at in (own.positions, own.bare_positions)]
    for k in np.flatnonzero(np.ptp(places, axis=0)).tolist():
        control, stepped, seen = regulation.controls[k], case.positions.copy(), []
        stepped[k] += 1 if stepped[k] < control.highest else -1
        with contextlib.suppress(PowerFlowError):
            for positions in (stepped, case.positions):
                moment.move_to(positions)
                moment.readings(case.powers)
                seen.append(regulation.measured(k))
        moment.move_to(case.positions)
        if len(seen) == 2 and (step := abs(seen[1] - seen[0])) > (band := _band(control)):
            return case, Verdict(
                "uncertain",
                f"One step of {control.name} moves what it measures by {step:.3g}, and its band is "
                f"only {band:.3g} wide, so in some weather it may go to and fro. {REMEDY}",
            )
    return None


def _band(control: Control) -> float:
    if isinstance(control, Regulator):
        return control.band.width_pu if control.least_steps else math.inf
    return abs(control.off - control.on)
