"""pandapower's discrete tap and shunt controllers. They have no clock, so they get usual delays."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from grid.errors import InputError, listing
from grid.model.controls import Band, CapacitorControl, Control, Probe, Quantity
from grid.model.devices import Device
from grid.model.feeder import Feeder
from grid.model.new_controls import control_name, new_regulator
from grid.sources.pandapower.der_controllers import attach_der_controller
from grid.sources.pandapower.net import Net

_WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def attach_controllers(source: Net, feeder: Feeder) -> None:
    devices, ignored = {device.origin: device for device in feeder.devices}, Counter[str]()
    levels: dict[str, str] = {}
    for kind, own, level in source.controllers:
        if kind not in (*_READERS, "DERController"):
            ignored[kind] += 1
            continue
        try:
            if kind == "DERController":
                attach_der_controller(own, source.net.sgen, feeder.generators)
                continue
            for control in _READERS[kind](source, feeder, devices, own):
                if any(other.device is control.device for other in feeder.controls):
                    raise InputError(f"{control.name} has another controller.")
                feeder.controls.append(control)
                levels[control.name] = level
                feeder.warnings += [
                    f"The {kind} of {control.name} {text}" for text in _not_followed(own, control)
                ]
        except (InputError, KeyError, TypeError, ValueError) as error:
            why = error if isinstance(error, InputError) else f"it has no usable {error}."
            feeder.warnings.append(f"A {kind} of {source.name} is ignored: {why}")
    if len(set(levels.values())) > 1:
        each = listing(f"{name} at {level}" for name, level in levels.items())
        feeder.warnings.append(
            f"The controllers' levels ({each}) are not followed: each acts after its own delay, so "
            "they may rest elsewhere than in pandapower. Order them with delay_s in [[regulator]] "
            "and [[capacitor]]."
        )
    feeder.held_because = "pandapower's controllers act only on request"
    if ignored:
        feeder.notes.append(
            f"The network's pandapower controllers ({ignored.total()}) are ignored, and their "
            f"setpoints stay as saved: {listing(ignored)}."
        )


def _not_followed(own: Any, control: Control) -> Iterator[str]:
    steps = f"{control.lowest:g} to {control.highest:g}"
    if not own.get("check_step_bounds", True):
        yield (
            f"has check_step_bounds off, which is not followed: it keeps to the steps {steps}. "
            "Raise the shunt's max_step."
        )
    elif "step_max" in own and (own["step_min"], own["step_max"]) != (0, control.highest):
        yield (
            f"has its own step_min and step_max, which are not followed: it takes the steps "
            f"{steps}. Set the shunt's max_step."
        )
    if own.get("reset_at_init"):
        yield (
            "has reset_at_init, which is not followed: it starts from the saved step "
            f"{control.device.position:g}, and is never reset. To start from 0, save that."
        )
    if own.get("hunting_limit") is not None:
        yield "has a hunting_limit, which is not followed: its tap may hunt."


def _taps(source: Net, feeder: Feeder, devices: dict[Any, Device], own: Any) -> Iterator[Control]:
    table = own.get("element") or own.get("trafotable") or "trafo"
    columns = own.get("element_index", own.get("tid")), own["vm_lower_pu"], own["vm_upper_pu"]
    for index, low, high in np.broadcast(*columns):
        device, winding = devices[table, int(index)], _WINDINGS[table].index(own["side"])
        rows, name = source.net[table], control_name(feeder, device)
        slack = source.net.ext_grid.bus[source.net.ext_grid.in_service.astype(bool)]
        is_at_slack = rows.at[int(index), f"{own['side']}_bus"] in set(slack)
        if is_at_slack or not rows.in_service[int(index)]:
            why = "it watches the slack bus" if is_at_slack else "that is out of service"
            feeder.notes.append(f"As in pandapower, the controller of {name} is idle, since {why}.")
            continue
        band = Band(float(low + high) / 2, float(high - low))
        yield new_regulator(feeder, name, device, winding, band)


def _shunt(source: Net, feeder: Feeder, devices: dict[Any, Device], own: Any) -> Iterator[Control]:
    device = devices["shunt", int(own["shunt_index"])]
    bus = source.net.bus.index.get_loc(int(own["controlled_bus"]))
    is_reactor = source.net.shunt.q_mvar[device.number] > 0
    yield CapacitorControl(
        control_name(feeder, device),
        device,
        Quantity.VOLTAGE,
        Probe(feeder.buses.service_at(bus)),
        on=own["vm_set_pu"] - own["tol"],
        off=own["vm_set_pu"] + own["tol"],
        dead_time_s=0.0,
        stride=int(own["increment"]) * (-1 if is_reactor else 1),
    )


_READERS = {"DiscreteTapControl": _taps, "DiscreteShuntController": _shunt}
