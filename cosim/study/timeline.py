"""Loads, active powers and Ω at any tick. Both engines and the analysis read them here."""

import copy
import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from cosim.study.events import Stage
from cosim.study.findings import Findings
from cosim.study.fleet import Inverter
from cosim.study.homes import Homes
from cosim.study.source_stages import with_source_shape
from grid.errors import listing
from grid.flow.layout import supplied_inverters
from grid.model.capability import Delivery, Offer, capability_table, delivery
from grid.model.elements import Cap, Element, Generator, OwnProfile
from grid.model.feeder import Feeder
from grid.model.homes import Metered, Supply, metered
from grid.model.terminals import Terminals
from grid.profiles.choice import ALL
from grid.profiles.series import Profile
from grid.units import HOUR_S

STEADY = 0
"""The column of the factors that is all ones."""
_VALUES_AT_ONCE = 2_000_000


class Conditions(NamedTuple):
    """A row per tick: the terminals' powers without control, and what the inverters are offered."""

    s_mva: np.ndarray
    offer: Offer


class Sun(NamedTuple):
    """By inverter: it is offered ``mw`` times a ``column`` of the factors, up to ``most_mw``."""

    column: np.ndarray
    mw: np.ndarray
    most_mw: np.ndarray


class Charge(Protocol):
    """The batteries', over the run."""

    turns: np.ndarray
    """The rising ticks at which one becomes full or empty, and those just before."""

    def at(self, ticks: np.ndarray) -> np.ndarray:
        """In MWh as each tick begins, with a column for each of the `Homes`."""


def _cap(inverter: Inverter) -> Cap:
    """The network's, unless the scenario gives the inverter another power."""
    own = inverter.generator
    if own and own.cap and inverter.p_mw == own.available_mw:
        return own.cap
    return Cap(math.inf, inverter.p_mw)


def _size(p_mw: float, own: Generator) -> float:
    """An inverter's power over that in the network, or over its cap where that is dark."""
    own_mw = own.available_mw or (own.cap.most_mw if own.cap else 0.0)
    return p_mw / own_mw if own_mw and p_mw != own.available_mw else 1.0


class Timeline:
    """Each terminal injects p · factors[p_column] + j q · factors[q_column] of its element."""

    def __init__(
        self, feeder: Feeder, inverters: list[Inverter], stages: list[Stage], step_s: float
    ) -> None:
        self.stages, self.step_s = stages, step_s
        self._take_fleet(inverters)
        self.sources: list[tuple[Profile, float]] = []
        self._loads = feeder.loads
        adopted = {inverter.generator for inverter in inverters}
        kept = [generator for generator in feeder.generators if generator not in adopted]
        self._elements: list[Element] = [*feeder.loads, *kept, *feeder.others]
        self.terminals = Terminals(self._elements, [inverter.terminals for inverter in inverters])
        own = self.terminals.each[: len(self.terminals.element)]
        self._nominal = np.array([terminal.s_mva for terminal in own], complex)
        self._p_column, self._q_column = np.full((2, len(self._elements)), STEADY)
        self._q_varies = np.array([element.q_varies for element in self._elements], bool)
        self._most_mw, self._pv_mw = np.array([_cap(inverter) for inverter in inverters]).T.copy()
        self._pv_column = np.full(len(inverters), STEADY)
        self.follow_charge: Callable[[Timeline], Charge] | None = None
        """It is given once the profiles are laid on, and the run's length is known."""
        self._width = 1
        self._cached: tuple[np.ndarray, Any] | None = None
        self._supplied: dict[int, np.ndarray] = {}

    def _take_fleet(self, inverters: list[Inverter]) -> None:
        """All that rests on the inverters' own settings."""
        self._inverters, self.names = inverters, [inverter.name for inverter in inverters]
        self.s_mva = np.array([inverter.s_mva for inverter in inverters])
        self._is_sunlit = np.array([not i.generator or i.generator.is_sunlit for i in inverters])
        self._floor, self._ceiling = np.array([i.q_limits[:2] for i in inverters]).T
        self.bare_capabilities = capability_table([i.bare_capability for i in inverters])
        """Without control, each keeps the power factor that the network gives it."""
        self._capabilities: dict[int, np.ndarray] = {}
        self._changes = sorted({tick for i in inverters for tick in i.plan.schedule})

    @property
    def sun(self) -> Sun:
        return Sun(self._pv_column, self._pv_mw, self._most_mw)

    @cached_property
    def homes(self) -> Homes:
        return Homes([inverter.home for inverter in self._inverters], self._loads, self.terminals)

    @cached_property
    def charge(self) -> Charge | None:
        assert self.follow_charge
        return self.follow_charge(self) if self.homes.has_battery.any() else None

    def with_stages(self, stages: list[Stage]) -> "Timeline":
        """They begin at the same ticks, and have the same switches."""
        other = copy.copy(self)
        other.stages = stages
        vars(other).pop("charge", None)
        return other

    def with_fleet(
        self, inverters: list[Inverter], stages: list[Stage], terminals: Terminals, sun: Sun
    ) -> "Timeline":
        """The same loads and profiles, for inverters that are added or left out."""
        other = self.with_stages(stages)
        other._take_fleet(inverters)
        is_alike = [own.home for own in inverters] == [own.home for own in self._inverters]
        if not is_alike or terminals is not self.terminals:
            vars(other).pop("homes", None)
        other._pv_column, other._pv_mw, other._most_mw = sun
        if terminals is not self.terminals:
            other.terminals, other._cached, other._supplied = terminals, None, {}
        return other

    def _add_source(self, profile: Profile, offset_s: float) -> dict[str | None, int]:
        column: dict[str | None, int] = {
            name: self._width + k for k, name in enumerate(profile.columns)
        }
        self.sources.append((profile, offset_s))
        self._width += len(column)
        return column

    def follow(
        self, kind: str, profile: Profile, offset_s: float, in_mw: bool, findings: Findings
    ) -> None:
        """Let the elements that a "pv", "load" or "load_q" profile covers follow it."""
        column = self._add_source(profile, offset_s)
        names = self.names if kind == "pv" else [load.name for load in self._loads]
        columns = np.array([column.get(ALL) or column.get(name, STEADY) for name in names], int)
        if not columns.all():
            rest = listing(name for name, k in zip(names, columns, strict=True) if not k)
            findings.notes.append(f"{profile.name} has no column for {rest}, and leaves them be.")
        if kind == "pv":
            columns *= self._is_sunlit | (ALL not in column)
            self._pv_column[columns > 0] = columns[columns > 0]
            for k in np.flatnonzero(columns).tolist():
                cap = Cap(math.inf, 1.0) if in_mw else _cap(self._inverters[k])
                self._most_mw[k], self._pv_mw[k] = cap
            followers = compress(self._inverters, (columns > 0) & (self._pv_mw == 0))
            if dark := [i.name for i in followers if i.generator and not i.generator.available_mw]:
                findings.warnings.append(
                    f"{profile.name} gives no power to {listing(dark)}: it multiplies their p_mw "
                    "times their scaling, which the network has at 0. Set those in the network, "
                    "as in net.sgen.scaling = 1, or give each a p_mw in fleet.file or [[inverter]]."
                )
            return
        if ALL in column and (fixed := [load.name for load in self._loads if not load.varies]):
            findings.notes.append(
                f"Loads with status=fixed ignore {profile.name}: {listing(fixed)}."
            )
        covered = list(compress(self._loads, columns))
        is_q = kind == "load_q"
        powers = [load.s_mva.imag if is_q else load.s_mva for load in covered]
        if covered and not in_mw and not any(powers):
            findings.warnings.append(
                f"{profile.name} changes nothing: it multiplies the loads' "
                f"{'Q' if is_q else 'power'} times their scaling, which the network has at 0. "
                "Set those, or give the profile a unit."
            )
        for k, load in enumerate(self._loads):
            if not columns[k] or (ALL in column and not load.varies):
                continue
            if is_q:
                self._q_column[k], self._q_varies[k] = columns[k], True
                own = slice(*np.searchsorted(self.terminals.element, [k, k + 1]))
                active = self._nominal.real[own].copy()
                self._set_power(k, -1j * load.in_service if in_mw else None)
                self._nominal.real[own] = active
            else:
                self._p_column[k] = self._q_column[k] = columns[k]
                tan_phi = load.s_mva.imag / load.s_mva.real if load.s_mva.real else 0.0
                self._set_power(k, complex(-1, -tan_phi) * load.in_service if in_mw else None)

    def follow_own(self, own: OwnProfile, offset_s: float, steps: int, findings: Findings) -> None:
        """Let the elements follow a profile that came with the network."""
        column: dict[str | None, int] = {None: STEADY}
        for profile in own.profiles:
            column |= self._add_source(profile, offset_s)
        for k, element in enumerate(self._elements):
            if follows := own.followers.get(element):
                self._p_column[k] = column[follows.p_column]
                self._q_column[k] = column[follows.q_column]
                if follows.s_mva is not None:
                    self._set_power(k, follows.s_mva)
        for k, inverter in enumerate(self._inverters):
            if inverter.generator and (follows := own.followers.get(inverter.generator)):
                self._pv_column[k] = column[follows.p_column]
                if follows.offered_column and follows.s_mva is not None:
                    self._pv_column[k], self._most_mw[k] = column[follows.offered_column], math.inf
                    self._pv_mw[k] = follows.s_mva.real * _size(inverter.p_mw, inverter.generator)
                elif follows.s_mva is not None and not self._pv_mw[k]:
                    self._pv_mw[k] = follows.s_mva.real
        for device, title in own.sources.items():
            (profile,) = (each for each in own.profiles if title in each.columns)
            shape = profile, title, offset_s
            self.stages = with_source_shape(
                self.stages, device, *shape, self.step_s, steps, findings
            )
        findings.notes += own.notes
        if skipping := [name for name, step_s in own.remembering.items() if step_s < self.step_s]:
            findings.warnings.append(
                f"{listing(skipping)} cuts in and out at different powers, and here remembers the "
                "sun between two steps, which OpenDSS at this step would not see. Between those "
                "powers it may be on in one and off in the other."
            )
        if offset_s + (steps - 1) * self.step_s >= own.right_until_s:
            findings.warnings.append(
                f"An element has shapes of different lengths. After {own.right_until_s:g} s they "
                "start again together here, and not in OpenDSS. Give them one length."
            )

    def _set_power(self, k: int, s_mva: complex | None) -> None:
        """An element's nominal power, parted among its terminals as its own is; or its own."""
        own = np.array([terminal.s_mva for terminal in self._elements[k].terminals])
        if s_mva is not None:
            sizes = np.abs(own.real) if own.real.any() else np.ones(len(own))
            own = s_mva * sizes / sizes.sum()
        first = np.searchsorted(self.terminals.element, k)
        self._nominal[first : first + len(own)] = own

    @property
    def events(self) -> list[Stage]:
        """The first stage, and those that an event begins."""
        return [stage for stage in self.stages if stage.is_event]

    def stage_at(self, tick: int) -> Stage:
        return self.stages[bisect_right(self.stages, tick, key=lambda stage: stage.start) - 1]

    def end_of(self, stage: Stage, steps: int) -> int:
        later = bisect_right(self.stages, stage.start, key=lambda stage: stage.start)
        return self.stages[later].start if later < len(self.stages) else steps

    def nodes(self, stage: Stage) -> np.ndarray:
        """Each inverter's node, on a balanced feeder."""
        return stage.topology.node_of_point[self.terminals.start[self.terminals.of_inverters]]

    def factors(self, ticks: np.ndarray) -> np.ndarray:
        rows = [profile.at(offset_s + ticks * self.step_s) for profile, offset_s in self.sources]
        return np.hstack([np.ones((len(ticks), 1)), *rows])

    def turning_ticks(self, stage: Stage, steps: int) -> list[np.ndarray]:
        """A stage's ticks on either side of a sample, where its extremes must lie.

        They come in parts that are small enough to hold a value per tick and inverter.
        """
        start, stop = stage.start, self.end_of(stage, steps)
        marked = [np.array([start, stop - 1] if self.sources else [start])]
        marked.append(self.battery_turns(start, stop))
        for profile, offset_s in self.sources:
            span_s = offset_s + start * self.step_s, offset_s + stop * self.step_s
            ticks = (profile.samples_between(*span_s) - offset_s) / self.step_s
            ticks = ticks[(ticks > start) & (ticks < stop - 1)]
            marked += [np.floor(ticks + 1e-9), np.ceil(ticks - 1e-9)]
        ticks = np.sort(np.concatenate(marked).astype(int), kind="stable")
        ticks = ticks[np.r_[True, np.diff(ticks) > 0]]
        return np.array_split(ticks, len(ticks) * len(self.names) // _VALUES_AT_ONCE + 1)

    def offered(self, stage: Stage, factors: np.ndarray) -> np.ndarray:
        """Each inverter's active power, before its rating cuts it off.

        A scale below 1 is less sun, and one above it a larger plant, whose cap grows with it.
        """
        scale = np.where(self._is_sunlit, stage.pv_scale, 1.0)
        offered = factors[:, self._pv_column] * (self._pv_mw * scale)
        return np.minimum(offered, self._most_mw * np.maximum(scale, 1), out=offered)

    def within_rating(self, stage: Stage, offered: np.ndarray) -> np.ndarray:
        """An inverter that is out of service or without supply gets nothing."""
        most_mw = self.s_mva * self.capabilities(stage)["p_rating"]
        on = stage.in_service & self.supplied(stage)
        return np.ascontiguousarray(np.clip(offered, -self.s_mva, most_mw) * on)

    def supply(self, stage: Stage, factors: np.ndarray, offered: np.ndarray) -> Supply:
        """At the customers' meters. A load counts with its power at its rated voltage."""
        own, of_terminals = self.homes.inverters, self.homes.of_terminals
        by_factor = self.demand(stage).real[:, : of_terminals.shape[0]] @ of_terminals
        return Supply(
            np.ascontiguousarray(self.within_rating(stage, offered)[:, own]),
            np.ascontiguousarray((by_factor.T @ factors.T).T * self.supplied(stage)[own]),
            self.within_rating(stage, self.s_mva)[own],
        )

    def battery_turns(self, start: int, stop: int) -> np.ndarray:
        """The ticks between two at which a battery's power changes, since it is full or empty."""
        turns = self.charge.turns if self.charge else np.zeros(0, int)
        return turns[slice(*np.searchsorted(turns, [start + 1, stop]))]

    def offer(
        self,
        stage: Stage,
        factors: np.ndarray,
        ticks: np.ndarray,
        p_mw: dict[int, float] | None = None,
        stored_mwh: np.ndarray | None = None,
    ) -> tuple[Offer, Metered]:
        """What the ratings, the batteries and the export limits leave of the sun.

        ``p_mw`` overrides that of some inverters, by their position, and ``stored_mwh`` the charge.
        """
        offered, on = self.offered(stage, factors), stage.in_service & self.supplied(stage)
        for k, value in (p_mw or {}).items():
            offered[:, k] = value
        p, panels = self.within_rating(stage, offered), np.ascontiguousarray(offered * on)
        found = Metered.blank(len(p), 0)
        if homes := self.homes:
            if stored_mwh is None:
                stored_mwh = self.charge.at(ticks) if self.charge else homes.start_mwh
            supply = self.supply(stage, factors, offered)
            found = metered(homes.table, supply, stored_mwh, self.step_s / HOUR_S)
            own, change = homes.inverters, found.battery_mw - found.cut_mw
            p[:, own] += change
            panels[:, own] = np.where(change, p[:, own], panels[:, own])
        floor, ceiling = (
            np.tile(np.where(on, q, 0.0), (len(p), 1)) for q in (self._floor, self._ceiling)
        )
        for k, inverter in enumerate(self._inverters):
            if inverter.q_limits.by_power:
                least, most = inverter.q_limits.by_power(p[:, k])
                floor[:, k] = np.clip(least, floor[:, k], 0)
                ceiling[:, k] = np.clip(most, 0, ceiling[:, k])
        return Offer(p, floor, ceiling, panels), found

    def last_change(self, tick: int) -> int:
        """The tick from which the agents' settings hold."""
        return self._changes[bisect_right(self._changes, tick) - 1]

    def capabilities(self, stage: Stage) -> np.ndarray:
        tick = self.last_change(stage.start)
        if tick not in self._capabilities:
            each = [i.capability_under(i.plan.spec_at(tick)) for i in self._inverters]
            self._capabilities[tick] = capability_table(each)
        return self._capabilities[tick]

    def without_control(self, stage: Stage, factors: np.ndarray, ticks: np.ndarray) -> Delivery:
        """p and Ω for the ticks' rows of factors, while no agent acts."""
        return delivery(self.capabilities(stage), self.offer(stage, factors, ticks)[0])

    def supplied(self, stage: Stage) -> np.ndarray:
        """By inverter."""
        if stage.start not in self._supplied:
            self._supplied[stage.start] = supplied_inverters(stage.topology, self.terminals)
        return self._supplied[stage.start]

    def demand(self, stage: Stage) -> Any:
        """The matrix that turns a row of factors into the terminals' powers, but the inverters'."""
        if self._cached is None or self._cached[0] is not stage.load_scale:
            of = self.terminals.element
            scale = np.r_[stage.load_scale, np.ones(len(self._elements) - len(self._loads))]
            q_scale = np.where(self._q_varies, scale, 1.0)
            q_column = self._q_column * self._q_varies
            values = np.r_[self._nominal.real * scale[of], 1j * self._nominal.imag * q_scale[of]]
            places = np.r_[self._p_column[of], q_column[of]], np.tile(np.arange(len(of)), 2)
            demand = sparse.csr_array((values, places), (self._width, len(self.terminals)))
            self._cached = stage.load_scale, demand
        return self._cached[1]

    def bare_powers(self, stage: Stage, factors: np.ndarray, offer: Offer) -> np.ndarray:
        """By terminal, without control."""
        bare_mva = offer.p_mw
        if self.bare_capabilities["mode_points"].any():
            bare = delivery(self.bare_capabilities, offer)
            bare_mva = bare.p_mw + 1j * bare.q_mvar
        return self.terminals.with_inverters((self.demand(stage).T @ factors.T).T, bare_mva)

    def conditions(self, stage: Stage, ticks: np.ndarray) -> Conditions:
        factors = self.factors(ticks)
        offer, _ = self.offer(stage, factors, ticks)
        return Conditions(self.bare_powers(stage, factors, offer), offer)
