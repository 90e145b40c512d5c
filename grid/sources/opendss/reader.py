"""From an OpenDSS script to a `Feeder`."""

import contextlib
import hashlib
from functools import partial
from pathlib import Path

import numpy as np

from grid import limits
from grid.errors import InputError, listing
from grid.model.feeder import Feeder
from grid.sources.opendss.check import compare_snapshots
from grid.sources.opendss.circuit import Circuit
from grid.sources.opendss.controls import Controls, written_controls
from grid.sources.opendss.engine import Engine, opened
from grid.sources.opendss.equipment import Equipment
from grid.sources.opendss.injections import Injections
from grid.sources.opendss.inverter_controls import attach_controls
from grid.sources.opendss.nominal import Nominal
from grid.sources.opendss.script import Script
from grid.sources.opendss.shapes import Shapes

_CONTROLS = ("StorageController", "GenDispatcher", "SwtControl", "ESPVLControl", "UPFCControl")
_TIGHT = "set controlmode=off tolerance=1e-10 maxiterations=500"
_LOOSER = "set tolerance=1e-7"
_SUPPLIED = 0.8
"""Of its voltage with all lines closed. Less is only what couples in from other conductors."""
_NEW_CIRCUIT = (
    "It needs a line such as: New Circuit.mine basekv=12.47. Name the feeder's master file."
)

_last_read: dict[Path, tuple[list[Path], str, Feeder]] = {}
"""A sweep reads one feeder again and again."""


def read_opendss(path: Path) -> Feeder:
    path = path.absolute()
    if (last := _last_read.get(path)) and _digest(last[0]) == last[1]:
        return last[2]
    with opened() as engine:
        script = Script(engine)
        script.run(path)
        if not engine.dss.Basic.NumCircuits():
            raise InputError(f"{path.name} defines no circuit. {_NEW_CIRCUIT}")
        try:
            feeder = _feeder(path.name, engine, script)
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
        except engine.dss.DSSException as error:
            what = " ".join(str(error.args[-1]).split())
            raise InputError(f"{path.name}: OpenDSS cannot build it: {what} Mend that.") from None
    _last_read.clear()
    _last_read[path] = list(script.files), _digest(list(script.files)), feeder
    return feeder


def script_files(path: Path) -> list[Path]:
    """All that a script reads; if it is broken, up to the fault."""
    with opened() as engine, contextlib.suppress(InputError):
        script = Script(engine)
        script.run(path.absolute())
    return list(script.files)


def _digest(files: list[Path]) -> str:
    hashes = [
        hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else "" for file in files
    ]
    return "".join(hashes)


def _feeder(name: str, engine: Engine, script: Script) -> Feeder:
    at_rest = script.solve()
    notes, warnings = list(script.notes), list(script.warnings)
    if script.protection:
        notes.append(f"Protection never operates here: {listing(script.protection)}.")
    limits.check_buses(name, engine.dss.Circuit.NumBuses())
    is_off = engine.ask("get controlmode").lower() == "off"
    engine.run(_TIGHT)
    solved = script.solve() or (engine.run(_LOOSER) or script.solve())
    if not solved:
        warnings.append(f"OpenDSS finds no solution of {name}, so ours is not compared with it.")
    elif not at_rest:
        warnings.append(
            f"OpenDSS's controls do not come to rest in {name}. Taps start where they stopped."
        )
    if engine.dss.Settings.CktModel():
        warnings.append(
            f"{name} is a positive-sequence circuit, so all powers are those of one phase."
        )

    circuit = Circuit(engine)
    snapshot = circuit.volts()
    injections = Injections(engine, circuit)
    attach_controls(engine, injections.generators)
    shapes = Shapes(engine, injections.shaped)
    notes += _ignored_controls(engine)
    written = written_controls(engine, circuit)
    tapped = {
        own.properties["transformer"]: round(own.number("tapwinding"))
        for own in written
        if own.kind == "regcontrol"
    }
    circuit.read_elements(tapped)
    circuit.sample_taps()
    circuit.sample_capacitors()
    nominal = Nominal(circuit, _volts_without_load(circuit), injections.everything)
    buses = nominal.buses(circuit.coordinates | script.coordinates)
    injections.on_bases(nominal.base_volts, buses.bus_of_point)
    equipment = Equipment(circuit.primitives, nominal.base_volts, buses.bus_of_point)
    equipment.tie_loose_points(injections.everything)
    reader = Controls(circuit, equipment, buses, nominal.base_volts)
    controls = list(reader.of(written))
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
        warnings=warnings + reader.warnings,
        controls=controls,
        held_because="the script sets controlmode=off" * is_off,
        has_lengths=equipment.has_lengths,
        ignores_case=True,
        own_profiles={kind: partial(shapes.profile, kind) for kind in shapes.kinds},
    )
    if solved:
        snapshot = np.pad(snapshot, (0, len(nominal.base_volts) - len(snapshot)))
        feeder.snapshot = snapshot / nominal.base_volts
        compare_snapshots(feeder, feeder.snapshot, injections.held)
    return feeder


def _volts_without_load(circuit: Circuit) -> np.ndarray:
    """As the script leaves the switches, and with all of them closed where that gives no supply."""
    as_found = circuit.volts_without_load()
    if not circuit.close_all_lines():
        return as_found
    closed = circuit.volts_without_load()
    as_found = np.pad(as_found, (0, len(closed) - len(as_found)))
    return np.where(np.abs(as_found) > _SUPPLIED * np.abs(closed), as_found, closed)


def _ignored_controls(engine: Engine) -> list[str]:
    names = [f"{kind}.{name}" for kind in _CONTROLS for name in engine.each(kind)]
    return [f"These controls stay as the snapshot leaves them: {listing(names)}."] * bool(names)
