"""From a scenario to a `Study`, or to all of the scenario's problems at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.errors import ScenarioError
from cosim.scenario.loading import Draft, ScenarioLike, read_draft, validate
from cosim.scenario.model import Scenario
from cosim.study.events import build_stages
from cosim.study.findings import Findings
from cosim.study.fleet import Inverter, Specs, build_fleet, check_hosts
from cosim.study.timeline import Timeline
from cosim.study.window import Window, find_window
from grid.errors import InputError, listing
from grid.flow.linear import LinearFlow, linear_model, not_linear
from grid.flow.readings import Readings
from grid.flow.solver import AcFlow, Flow
from grid.model.elements import OwnProfile
from grid.model.feeder import Feeder
from grid.model.network import Network, network_of
from grid.profiles.reader import MEGAWATTS, read_profile
from grid.profiles.series import Profile
from grid.sources.load import load_feeder


@dataclass
class Study:
    name: str
    scenario: Scenario
    feeder: Feeder
    inverters: list[Inverter]
    timeline: Timeline
    window: Window
    findings: Findings
    varying: bool
    """Whether a profile changes anything in the course of the run."""
    record_every: int
    record_buses: list[int]

    @property
    def steps(self) -> int:
        return self.window.steps

    @property
    def step_s(self) -> float:
        return self.scenario.run.step_s

    @property
    def cycle(self) -> int:
        """The most ticks that any inverter takes from a voltage to the end of its answer."""
        return max(inverter.plan.period + inverter.delay for inverter in self.inverters)

    def new_flow(self, network: Network) -> Flow:
        grid, terminals = self.scenario.grid, self.timeline.terminals
        if grid.model == "linear":
            return LinearFlow(network, terminals)
        return AcFlow(network, terminals, by_reference=grid.solver == "runpp")

    def new_readings(self, rows: int) -> Readings:
        return Readings.empty(rows, len(self.feeder.buses.gauges), len(self.inverters))


def prepare(source: ScenarioLike | Draft, overrides: Mapping[str, Any] | None = None) -> Study:
    draft = read_draft(source, overrides)
    scenario, problems, invalid = validate(draft)
    findings = Findings(problems, invalid=invalid)
    study = _assemble(draft.name, scenario, findings)
    if findings.problems or study is None:
        raise ScenarioError(*findings.problems, source=draft.name)
    findings.notes = list(dict.fromkeys(findings.notes))
    findings.warnings = list(dict.fromkeys(findings.warnings))
    return study


def _assemble(name: str, scenario: Scenario, findings: Findings) -> Study | None:
    grid, specs = scenario.grid, Specs(findings)
    if scenario.limits.v_min_pu >= scenario.limits.v_max_pu:
        findings.problems.append("limits.v_min_pu: it must lie below limits.v_max_pu.")
    every = findings.ticks(scenario.record.every_s, scenario.run.step_s, "record.every_s") or 1
    feeder, inverters = None, []
    with findings.under("grid.source"):
        if grid.source is None:
            raise InputError('name the network, such as source = "sce42" under [grid].')
        table_keys = ("base_kv", "slack_bus", "load_power_factor", "decimal")
        if not any(findings.was_invalid("grid", key) for key in table_keys):
            for_tables = {key: getattr(grid, key) for key in table_keys}
            loaded = load_feeder(grid.source, grid.options, **for_tables)
            dead = np.flatnonzero(~network_of(loaded).topology.bus_supplied)
            feeder = loaded
            if len(dead):
                without = listing(feeder.labels[k] for k in dead)
                findings.notes.append(f"Buses without supply have no voltage: {without}.")
    if feeder is not None:
        findings.notes += feeder.notes
        findings.warnings += feeder.warnings
        with findings.under("fleet.adopt"):
            inverters = build_fleet(scenario, feeder, specs, findings)
            if not inverters and not scenario.inverter:
                raise InputError(
                    f"there is no inverter to control in {feeder.name}. "
                    "Add one as [[inverter]] with name, bus, s_mva and p_mw; or, with plain "
                    "tables, in a table called pv."
                )
    if not inverters and (scenario.control or not scenario.inverter):
        specs(scenario.control, "control")
    own = _own_profiles(scenario, feeder, findings)
    profiles = _read_profiles(scenario, feeder, inverters, findings)
    if own is None or profiles is None:
        profiles = None
    else:
        profiles = {kind: found.profile for kind, found in own.items()} | profiles
    window = Window(10**9, {}, None)
    if profiles is not None:
        with findings.under("run"):
            window = find_window(scenario, profiles, findings)
    if feeder is None or not inverters:
        return None

    stages = build_stages(scenario, feeder, inverters, window.steps, specs, findings)
    check_hosts(inverters, scenario.run.engine, findings)
    if grid.model == "linear" and (reason := not_linear(feeder)):
        findings.problems.append(
            f'grid.model: the linear model has no {reason}, and {feeder.name} has. Use "ac".'
        )
    buses = list(range(len(feeder.labels)))
    if scenario.record.buses is not None:
        with findings.under("record.buses"):
            buses = list(dict.fromkeys(map(feeder.find_bus, scenario.record.buses)))
    if findings.problems or profiles is None:
        return None

    if grid.model == "linear" and not all(linear_model(s.network).radial for s in stages):
        findings.notes.append("On a mesh, the linear model uses the series impedances' inverse.")
    timeline = Timeline(feeder, inverters, stages, scenario.run.step_s)
    for kind, profile in profiles.items():
        if own and kind in own:
            timeline.follow_own(own[kind], window.offsets_s[kind])
        else:
            in_mw = getattr(scenario.profiles, kind).unit in MEGAWATTS
            timeline.follow(kind, profile, window.offsets_s[kind], in_mw, findings)
    varying = _survey(timeline, window.steps, findings)
    return Study(
        name or feeder.name,
        scenario,
        feeder,
        inverters,
        timeline,
        window,
        findings,
        varying,
        every,
        buses,
    )


def _own_profiles(
    scenario: Scenario, feeder: Feeder | None, findings: Findings
) -> dict[str, OwnProfile] | None:
    """Those that came with the network, by the key that asks for them. None if that fails."""
    if not scenario.profiles.simbench:
        if feeder is not None and feeder.own_profiles:
            findings.notes.append("The grid's own profiles are off (profiles.simbench).")
        return {}
    if feeder is not None:
        with findings.under("profiles.simbench"):
            if "simbench" not in feeder.own_profiles:
                raise InputError(
                    f"{feeder.name} carries no profiles. Remove the key, "
                    'or use a "simbench:CODE" grid.'
                )
            return {"simbench": feeder.own_profiles["simbench"]()}
    return None


def _read_profiles(
    scenario: Scenario,
    feeder: Feeder | None,
    inverters: list[Inverter],
    findings: Findings,
) -> dict[str, Profile] | None:
    """None if any fails."""
    profiles, wanted = {}, 0
    for kind in ("pv", "load"):
        if (options := getattr(scenario.profiles, kind)) is None:
            continue
        wanted += 1
        per_element = options.column is None and feeder is None
        if per_element or findings.was_invalid("profiles", kind):
            continue
        with findings.under(f"profiles.{kind}"):
            if (options.file is None) == (options.data is None):
                raise InputError("give either file or, from Python, data.")
            if options.column is not None and options.columns is not None:
                raise InputError("give column (for all) or columns (one each), not both.")
            if options.scale == 0:
                raise InputError("a scale of 0 leaves nothing of the profile. Remove the profile.")
            names = [inverter.name for inverter in inverters]
            if kind == "load" and feeder is not None:
                names = [load.name for load in feeder.loads]
            profiles[kind] = read_profile(options, kind, names)
            findings.notes += profiles[kind].notes
    return profiles if len(profiles) == wanted else None


def _survey(timeline: Timeline, steps: int, findings: Findings) -> bool:
    """Warn of inverters that cannot act or are overloaded. True if the profiles ever move."""
    count = len(timeline.names)
    headroom, overloaded, varying = np.zeros(count, bool), np.zeros(count, bool), False
    peak = 0.0
    first = timeline.factors(np.array([0]))
    for stage in timeline.stages:
        for part in timeline.turning_ticks(stage, steps):
            factors = timeline.factors(part)
            varying |= bool((factors != first).any())
            offered = timeline.offered(stage, factors)
            peak = max(peak, float((offered / timeline.s_mva).max()))
            overloaded |= (np.abs(offered) > timeline.s_mva * (1 + 1e-9)).any(axis=0)
            headroom |= (timeline.capacity(stage, offered)[1] > 0).any(axis=0)
    names = np.array(timeline.names, object)
    if not headroom.all():
        findings.warnings.append(
            f"No reactive headroom, so q stays 0, at {listing(names[~headroom])}. Active power "
            "fills the rating, min_power_factor forbids any q, or the bus has no supply. "
            "Lower grid.pv_scale or raise s_mva."
        )
    if timeline.sources and 0 < peak < 0.02:
        findings.warnings.append(
            f"No inverter ever makes more than {100 * peak:.2g} % of its rating. Unless it is "
            "night, check the profile's scale and unit: a cell such as 50% is already 0.5."
        )
    topology, terminals = timeline.stages[0].topology, timeline.terminals
    first_points = terminals.start[terminals.first_of_inverter[:-1]]
    if (held := topology.node_of_point[first_points] >= topology.free).any():
        findings.notes.append(f"On a substation's bus, q moves no voltage: {listing(names[held])}.")
    if overloaded.any():
        findings.warnings.append(
            f"Active power exceeds the rating, and is cut to it, at {listing(names[overloaded])}."
        )
    return varying
