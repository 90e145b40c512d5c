"""Events, as the stages of steady settings that lie between them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cosim.scenario import model
from cosim.study import agent_keys
from cosim.study.findings import Findings
from cosim.study.fleet import Inverter, Specs
from grid.errors import InputError, listing, suggestion
from grid.model.feeder import Change, Feeder
from grid.model.network import Network

_TARGETS = {
    "inverter": ("pv_scale", "in_service", "control"),
    "load": ("load_scale",),
    "substation": ("slack_v_pu",),
    "trafo": ("tap_pos",),
    "switch": ("closed",),
    "line": ("in_service",),
}
_ACTIONS = tuple(dict.fromkeys(action for actions in _TARGETS.values() for action in actions))


@dataclass(eq=False)
class Stage:
    """The settings from the tick ``start`` until the next stage."""

    start: int
    network: Network
    load_scale: np.ndarray
    pv_scale: np.ndarray
    in_service: np.ndarray


def build_stages(
    scenario: model.Scenario,
    feeder: Feeder,
    inverters: list[Inverter],
    steps: int,
    specs: Specs,
    findings: Findings,
) -> list[Stage]:
    """Also writes new control settings into the inverters' plans."""
    builder = _Builder(scenario, feeder, inverters, specs, findings)
    stages = [builder.stage]
    numbered = sorted(enumerate(scenario.event, 1), key=lambda pair: pair[1].at_s or 0.0)
    for number, event in numbered:
        key = f"event[{number}]"
        with findings.under(key):
            if findings.was_invalid("event", number - 1):
                continue
            if event.at_s is None:
                raise InputError("say when it happens, with at_s.")
            tick = math.ceil(event.at_s / scenario.run.step_s - 1e-9)
            stage = builder.apply(event, key, tick, happens=tick < steps)
            if tick < steps:
                nodes = stage.network.node_of_bus
                if len(cut := np.flatnonzero((nodes < 0) & (stages[-1].network.node_of_bus >= 0))):
                    findings.warnings.append(
                        f"{key} cuts the supply of {len(cut):,} of the {len(nodes):,} buses at "
                        f"{event.at_s:g} s: {listing(feeder.labels[k] for k in cut)}."
                    )
                stages = [earlier for earlier in stages if earlier.start < tick] + [stage]
            else:
                findings.warnings.append(f"{key} at {event.at_s:g} s comes after the run's end.")
    return stages


class _Builder:
    def __init__(
        self,
        scenario: model.Scenario,
        feeder: Feeder,
        inverters: list[Inverter],
        specs: Specs,
        findings: Findings,
    ) -> None:
        self._feeder, self._inverters = feeder, inverters
        self._specs, self._findings = specs, findings
        self._cells: dict[tuple[str, int, str], float] = {}
        grid = scenario.grid
        if grid.slack_v_pu is not None:
            self._set_slack(None, grid.slack_v_pu)
        self.stage = Stage(
            0,
            self._network(),
            np.full(len(feeder.net.load), grid.load_scale),
            np.full(len(inverters), grid.pv_scale),
            np.ones(len(inverters), bool),
        )

    def _network(self) -> Network:
        return self._feeder.network(frozenset(Change(*at, v) for at, v in self._cells.items()))

    def apply(self, event: model.Event, key: str, tick: int, happens: bool) -> Stage:
        _check_pairs(event)
        old = self.stage
        stage = replace(
            old,
            start=tick,
            load_scale=old.load_scale.copy(),
            pv_scale=old.pv_scale.copy(),
            in_service=old.in_service.copy(),
        )
        chosen = _positions(event.inverter, [i.name for i in self._inverters], "inverter")
        if event.load_scale is not None:
            loads = _positions(event.load, self._feeder.element_names("load"), "load")
            stage.load_scale[loads] = event.load_scale
        if event.pv_scale is not None:
            stage.pv_scale[chosen] = event.pv_scale
        if event.in_service is not None and event.inverter:
            stage.in_service[chosen] = event.in_service
        if event.control is not None:
            for inverter in (self._inverters[k] for k in chosen):
                inverter.control = agent_keys.merge(inverter.control, event.control)
                spec = self._specs(inverter.control, f"{key}.control")
                if happens:
                    inverter.plan.phases[tick] = spec
        if event.slack_v_pu is not None:
            self._set_slack(event.substation, event.slack_v_pu)
        if event.tap_pos is not None:
            self._set_tap(event.trafo, event.tap_pos)
        if event.closed is not None:
            self._cells["switch", self._row("switch", event.switch), "closed"] = event.closed
        if event.in_service is not None and event.line is not None:
            self._cells["line", self._row("line", event.line), "in_service"] = event.in_service
        stage.network = self._network()
        self.stage = stage
        return stage

    def _set_slack(self, substation: Any, v_pu: float) -> None:
        net = self._feeder.net
        if substation is not None:
            self._cells["ext_grid", self._row("ext_grid", substation), "vm_pu"] = v_pu
            return
        self._cells |= {("ext_grid", row, "vm_pu"): v_pu for row in net.ext_grid.index}
        self._cells |= {("gen", row, "vm_pu"): v_pu for row in net.gen.index[net.gen.slack]}

    def _set_tap(self, trafo: Any, position: int) -> None:
        net = self._feeder.net
        table = "trafo3w" if net.trafo.empty or trafo in set(net.trafo3w.name) else "trafo"
        row = self._row(table, trafo)
        tap = net[table].loc[row]
        tabled = tap.get("tap_dependency_table") in (True, np.True_)
        steps = [tap.tap_step_percent, tap.tap_step_degree]
        if pd.isna(tap.tap_side) or not (tabled or any(pd.notna(x) and x for x in steps)):
            raise InputError(f"transformer {trafo} has no tap changer. Use slack_v_pu instead.")
        if position < tap.tap_min or position > tap.tap_max:
            raise InputError(f"tap_pos must lie from {tap.tap_min:g} to {tap.tap_max:g}.")
        self._cells[table, row, "tap_pos"] = position
        if not tabled and not isinstance(tap.tap_changer_type, str):
            if tap.tap_pos != tap.tap_neutral or not tap.tap_step_percent > 0:
                raise InputError(
                    f"pandapower ignores the tap of transformer {trafo}, since it has no "
                    'tap_changer_type. Set that to "Ratio" in the network.'
                )
            self._cells[table, row, "tap_changer_type"] = "Ratio"  # type: ignore[assignment]
            self._findings.notes.append(f"Transformer {trafo} is taken to have a ratio changer.")

    def _row(self, table: str, wanted: Any) -> int:
        """An element by its index, by its name, or as a line by its two buses."""
        rows = self._feeder.net[table]
        if isinstance(wanted, tuple):
            ends = [self._feeder.net.bus.index[self._feeder.find_bus(bus)] for bus in wanted]
            found = rows.index[rows.from_bus.isin(ends) & rows.to_bus.isin(ends)]
        else:
            found = rows.index[(rows.index if isinstance(wanted, int) else rows.name) == wanted]
        if len(found) == 1:
            return int(found[0])
        if isinstance(wanted, str) and not len(found) and rows.name.notna().any():
            hint = suggestion(wanted, rows.name.dropna())
        else:
            indices = found if len(found) else rows.index
            hint = f"Give its index: {listing(indices, 12)}." if len(rows) else "It has none."
        raise InputError(f"{self._feeder.name} has no single {table} {wanted!r}. {hint}")


def _check_pairs(event: model.Event) -> None:
    given = {key for key, value in event if value is not None}
    if not given & set(_ACTIONS):
        raise InputError(f"it changes nothing. Give one of {', '.join(_ACTIONS)}.")
    for target, actions in _TARGETS.items():
        if target in given and not given & set(actions):
            raise InputError(f"{target} goes with {' or '.join(actions)}. Add that.")
    for action in given & {"tap_pos", "closed", "in_service"}:
        targets = [target for target, actions in _TARGETS.items() if action in actions]
        if not given & set(targets):
            raise InputError(f"{action} needs to know which: add {' or '.join(targets)}.")


def _positions(wanted: list[str] | None, names: list[str], kind: str) -> list[int]:
    if unknown := [name for name in wanted or () if name not in names]:
        raise InputError(*(f'there is no {kind} "{n}". {suggestion(n, names)}' for n in unknown))
    return [k for k, name in enumerate(names) if wanted is None or name in wanted]
