"""The user's scenario, with new settings for some of its inverters."""

from collections.abc import Mapping
from typing import Any

from cosim.scenario.mode_keys import MODE_KEYS
from cosim.scenario.model import as_tables
from cosim.scenario.paths import rooftop_groups
from cosim.study.prepare import Study
from cosim.study.settings import is_ieee1547

_PLAIN_VOLT_VAR = {"enabled": True, "auto_v_ref_s": 0, "q_reference": "rating"}
_TARGETS = ("at_s", "inverter")


def with_settings(
    tables: dict[str, Any], study: Study, settings: Mapping[str, dict[str, Any]]
) -> dict[str, Any]:
    """Each keeps its other functions, such as volt-watt. No event changes its control any more."""
    tables, spelling = as_tables(tables), study.feeder.spelling
    entries = tables.setdefault("inverter", [])
    by_name = {spelling(str(entry["name"])): entry for entry in entries if "name" in entry}
    unnamed = [entry for entry in entries if "name" not in entry]
    added = [i for i in study.inverters if not i.generator and spelling(i.name) not in by_name]
    for entry, inverter in zip(unnamed, added[len(added) - len(unnamed) :], strict=True):
        by_name[spelling(inverter.name)] = entry
    for inverter in (inverter for inverter in study.inverters if inverter.name in settings):
        if (entry := by_name.get(spelling(inverter.name))) is None:
            entries.append(entry := {"name": inverter.name})
        for key in MODE_KEYS:  # and its own control sets aside a mode from anywhere else
            entry.pop(key, None)
        spec = inverter.plan.spec_at(0)
        kept = dict(spec.params) if is_ieee1547(spec) else {}
        plain = {key: value for key, value in _PLAIN_VOLT_VAR.items() if key in kept}
        entry["control"] = as_tables(
            {"agent": "ieee1547", **kept, **plain, **settings[inverter.name]}
        )
        if inverter.own_control and kept.get("q_reference") != "available":
            entry["priority"] = "var" if inverter.capability_under(spec).var_priority else "watt"
    others = [name for name in study.timeline.names if name not in settings]
    tables["event"] = [
        own for event in tables.get("event", ()) for own in _without(event, others, study)
    ]
    return tables


def _without(event: dict[str, Any], others: list[str], study: Study) -> list[dict[str, Any]]:
    """What is left of an event, if its control only reaches the ``others``."""
    if "control" not in event:
        return [event]
    named = event.get("inverter", others)
    named = {
        study.feeder.spelling(str(name)) for name in (named if isinstance(named, list) else [named])
    }
    reached = [name for name in others if study.feeder.spelling(name) in named]
    rest = {key: value for key, value in event.items() if key != "control"}
    if not {"pv_scale", "in_service"} & set(rest):
        rest.pop("inverter", None)
    control = {"at_s": event["at_s"], "inverter": reached, "control": event["control"]}
    return [rest] * bool(set(rest) - set(_TARGETS)) + [control] * bool(reached)


def to_run_here(tables: dict[str, Any]) -> dict[str, Any]:
    """In this process, on the full model, as fast as it goes and with nothing recorded."""
    tables = as_tables(tables)
    for table in (tables.get("fleet", {}), *rooftop_groups(tables), *tables.get("inverter", ())):
        table.pop("host", None)
    tables.setdefault("grid", {}).pop("model", None)
    tables.setdefault("run", {}).pop("rt_factor", None)
    tables["run"]["engine"], tables["record"] = "direct", {"traces": []}
    return tables
