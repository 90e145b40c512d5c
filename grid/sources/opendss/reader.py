"""From an OpenDSS script to a `Feeder`."""

import contextlib
from functools import partial
from pathlib import Path

import numpy as np

from grid.errors import InputError, listing
from grid.model.feeder import Feeder
from grid.sources.opendss import kept
from grid.sources.opendss.check import compare_snapshots
from grid.sources.opendss.controls import Controls
from grid.sources.opendss.equipment import Equipment
from grid.sources.opendss.files import Lookup, are_unchanged, found_files
from grid.sources.opendss.nominal import Nominal
from grid.sources.opendss.snapshot import Snapshot, read_snapshot

_last_read: dict[Path, tuple[list[Lookup], Feeder]] = {}
"""A sweep reads one feeder again and again."""


def read_opendss(path: Path) -> Feeder:
    path = path.absolute()
    if path in _last_read and are_unchanged(_last_read[path][0], path.parent):
        return _last_read[path][1]
    lookups: list[Lookup] = []
    snapshot = kept.ask(read_snapshot, path, lookups=lookups)
    try:
        feeder = _feeder(path.name, snapshot)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    _last_read.clear()
    _last_read[path] = lookups, feeder
    return feeder


def script_files(path: Path) -> list[Path]:
    """All that a script reads; if it is broken, up to the fault."""
    path, lookups = path.absolute(), list[Lookup]()
    with contextlib.suppress(InputError):
        kept.ask(read_snapshot, path, lookups=lookups)
    return found_files(lookups, path.parent) or [path]


def _feeder(name: str, read: Snapshot) -> Feeder:
    circuit, injections, shapes = read.circuit, read.injections, read.shapes
    notes = list(read.notes)
    nominal = Nominal(circuit, read.volts_without_load, injections.everything)
    buses = nominal.buses(circuit.coordinates)
    injections.on_bases(nominal.base_volts, buses.bus_of_point)
    equipment = Equipment(circuit.primitives, nominal.base_volts, buses.bus_of_point)
    equipment.tie_loose_points(injections.everything)
    reader = Controls(circuit, equipment, buses, nominal.base_volts)
    controls = list(reader.of(read.controls))
    if fixed := [load.name for load in injections.loads if not load.scales]:
        notes.append(f"Loads with status=fixed or exempt ignore load_scale: {listing(fixed)}.")
    if injections.jumping:
        notes.append(
            f"The power of the loads {listing(injections.jumping, 3)} jumps at their vminpu and "
            "vmaxpu, so near those the power flow has more than one solution. Like OpenDSS, we go "
            "on from the last one."
        )
    feeder = Feeder(
        name,
        buses,
        equipment.branches.finished(),
        equipment.devices,
        loads=injections.loads,
        generators=injections.generators,
        others=injections.others,
        notes=notes + nominal.remarks(buses),
        warnings=read.warnings + reader.warnings,
        controls=controls,
        ratings=equipment.ratings,
        held_because="the script sets controlmode=off" * read.controls_are_off,
        has_lengths=equipment.has_lengths,
        ignores_case=True,
        own_profiles={kind: partial(shapes.profile, kind) for kind in shapes.kinds},
    )
    if read.volts is not None:
        snapshot = np.pad(read.volts, (0, len(nominal.base_volts) - len(read.volts)))
        feeder.snapshot = snapshot / nominal.base_volts
        compare_snapshots(feeder, feeder.snapshot, injections.held)
    return feeder
