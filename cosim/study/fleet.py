"""The scenario's inverters: those adopted from the network, and those that it adds."""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from agents import Nameplate
from cosim.scenario import model
from cosim.study import agent_keys
from cosim.study.findings import Findings
from cosim.study.plan import REMOTE, AgentSpec, Plan
from grid import limits
from grid.errors import InputError, listing, suggestion
from grid.model.elements import Generator, Terminal
from grid.model.feeder import Feeder

DEFAULT_TIMEOUT_S = 30.0
ASSUMED_OVERSIZE = 1.1


@dataclass
class Inverter:
    plan: Plan
    bus: int
    """Its position among the feeder's buses."""
    terminals: Sequence[Terminal]
    generator: Generator | None
    """What it was in the network, if the network had it."""
    p_mw: float
    min_power_factor: float
    delay: int
    noise_pu: float
    noise_seed: int
    host: str
    timeout_s: float
    control: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.plan.name

    @property
    def s_mva(self) -> float:
        return self.plan.nameplate.s_mva


class Specs:
    """Resolves each distinct control table once, so that each problem is reported once."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._known: dict[str, AgentSpec] = {}
        self._sound = AgentSpec("none")

    def __call__(self, table: dict[str, Any], key: str) -> AgentSpec:
        if (text := repr(sorted(table.items()))) not in self._known:
            self._known[text] = self._sound
            with self._findings.under(key):
                self._known[text] = agent_keys.resolve(table, key, self._findings)
        return self._known[text]


def build_fleet(
    scenario: model.Scenario, feeder: Feeder, specs: Specs, findings: Findings
) -> list[Inverter]:
    generators = {generator.name: generator for generator in feeder.generators}
    entries = {name: ("fleet", model.Inverter()) for name in _adopted(scenario, feeder, findings)}
    for number, entry in enumerate(scenario.inverter, 1):
        key = f"inverter[{number}]"
        name = entry.name or f"pv{entry.bus}"
        if entries.get(name, ("fleet",))[0] != "fleet" or (not entry.name and name in generators):
            findings.problems.append(f'{key}.name: "{name}" is taken. Give it a name of its own.')
        elif name not in generators and (entry.bus is None or entry.s_mva is None):
            others = dict.fromkeys([*generators, *entries])
            hint = f" To change an existing one: {suggestion(name, others)}" if others else ""
            if not findings.was_invalid("inverter", number - 1):
                findings.problems.append(f'{key}: "{name}" is new, and needs bus and s_mva.{hint}')
        elif name == "time_s":
            findings.problems.append(f'{key}.name: "time_s" is the traces\' index. Choose another.')
        elif name in generators and not generators[name].in_service:
            findings.problems.append(f'{key}: "{name}" is out of service in {feeder.name}.')
        else:
            entries[name] = (key, entry)
    if len(entries) > limits.INVERTERS:
        raise InputError(
            f"{len(entries):,} inverters are more than the limit of {limits.INVERTERS:,}. "
            "Adopt fewer in fleet.adopt."
        )

    inverters, unrated, idle = [], list[str](), list[str]()
    for name, (key, entry) in entries.items():
        generator = generators.get(name)
        bus, s_mva, p_mw = 0, entry.s_mva, entry.p_mw
        if generator:
            bus, p_mw = generator.bus, generator.s_mva.real if p_mw is None else p_mw
            if s_mva is None and not (s_mva := generator.rating_mva) > 0:
                s_mva = ASSUMED_OVERSIZE * max(abs(generator.nominal_mw), abs(p_mw))
                (unrated if s_mva else idle).append(name)
        elif p_mw is None:
            findings.notes.append(f'Inverter "{name}" has no p_mw, so it makes no active power.')
        if entry.bus is not None:
            with findings.under(f"{key}.bus"):
                bus = feeder.find_bus(entry.bus)
        if s_mva:
            place = (int(bus), generator, float(s_mva), float(p_mw or 0.0))
            inverters.append(_inverter(name, key, entry, place, scenario, specs, findings))
    adopted = [i.generator for i in inverters if i.generator]
    remarks = {
        f"Without a rating in the network, these get {ASSUMED_OVERSIZE} times their p_mw": unrated,
        "Without a rating or any power, these get no agent": idle,
        "The agent replaces the q_mvar that the network gives to": [
            g.name for g in adopted if g.s_mva.imag
        ],
        "Generators with no name or a shared one are named with their index": [
            g.name for g in adopted if g.renamed
        ],
    }
    findings.notes += [f"{text}: {listing(who)}." for text, who in remarks.items() if who]
    return inverters


def _adopted(scenario: model.Scenario, feeder: Feeder, findings: Findings) -> list[str]:
    adopt = scenario.fleet.adopt
    chosen = [g for g in feeder.generators if g.in_service and adopt != "none"]
    if isinstance(adopt, list):
        kinds = {generator.kind.lower(): generator.kind for generator in feeder.generators}
        chosen = [g for g in chosen if g.kind.lower() in map(str.lower, adopt)]
        findings.problems += [
            f'fleet.adopt: no generator has the type "{kind}". '
            + suggestion(kind, filter(None, kinds.values()))
            for kind in adopt
            if kind.lower() not in kinds
        ]
    return [generator.name for generator in chosen]


def _inverter(
    name: str,
    key: str,
    entry: model.Inverter,
    place: tuple[int, Generator | None, float, float],
    scenario: model.Scenario,
    specs: Specs,
    findings: Findings,
) -> Inverter:
    def setting(option: str) -> Any:
        own = getattr(entry, option)
        return getattr(scenario.fleet, option) if own is None else own

    def ticks(option: str) -> int:
        owner = "fleet" if getattr(entry, option) is None else key
        return findings.ticks(setting(option), step_s, f"{owner}.{option}")

    bus, generator, s_mva, p_mw = place
    step_s = scenario.run.step_s
    period = ticks("period_s") or 1
    control = agent_keys.merge(scenario.control, entry.control or {})
    spec = specs(control, f"{key}.control" if entry.control else "control")
    # Seeds depend on the name alone, so adding an inverter leaves the others' noise as it was.
    digest = hashlib.sha256(f"{scenario.run.seed}/{name}".encode()).digest()
    nameplate = Nameplate(s_mva, period * step_s, int.from_bytes(digest[:4]))
    return Inverter(
        Plan(name, nameplate, step_s, period, ticks("offset_s"), {0: spec}),
        bus,
        [Terminal(bus)],
        generator,
        p_mw,
        setting("min_power_factor") or 0.0,
        ticks("delay_s"),
        setting("noise_pu") or 0.0,
        int.from_bytes(digest[4:20]),
        setting("host") or "local",
        setting("timeout_s") or DEFAULT_TIMEOUT_S,
        control,
    )


def check_hosts(inverters: list[Inverter], engine: str, findings: Findings) -> None:
    if engine == "direct" and (away := [i.name for i in inverters if i.host != "local"]):
        findings.problems.append(
            f'run.engine: "direct" steps every agent in this process, but {listing(away)} '
            'have another host. Use engine = "mosaik", or host = "local".'
        )
    served = [i for i in inverters if i.host.startswith("tcp://")]
    for inverter in inverters:
        for spec in inverter.plan.phases.values():
            if not inverter.host.startswith("tcp://"):
                if spec.agent == REMOTE:
                    findings.problems.append(
                        f'inverter "{inverter.name}": agent = "remote" needs a host that runs it. '
                        'Set host = "tcp://host:port".'
                    )
                continue
            try:
                json.dumps(spec.params)
            except TypeError as error:
                findings.problems.append(
                    f'inverter "{inverter.name}": only plain values reach a tcp host ({error}). '
                    "Give that parameter to `cosim serve-agent --set`."
                )
    findings.warnings += [
        f"{count} inverters share the process at {host}. Serve each on a port of its own "
        "to keep them apart."
        for host, count in Counter(i.host for i in served).items()
        if count > 1
    ]
