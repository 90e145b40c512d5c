"""From a checked pandapower network to a `Feeder`."""

import cmath
import math
from functools import partial

import numpy as np

from grid.errors import InputError
from grid.model.buses import BALANCED, NO_BUS, Buses, Gauge
from grid.model.devices import Source
from grid.model.feeder import Feeder
from grid.sources.pandapower.admittances import Admittances, has_facts
from grid.sources.pandapower.elements import ASYMMETRIC, Elements, bus_laws
from grid.sources.pandapower.equipment import Equipment
from grid.sources.pandapower.net import Net
from grid.sources.pandapower.runpp import Runpp
from grid.sources.pandapower.simbench_profiles import has_profiles, simbench_profile


def to_feeder(source: Net) -> Feeder:
    try:
        feeder = _balanced(source)
    except InputError as error:
        raise InputError(*(f"{source.name}: {problem}" for problem in error.problems)) from error
    return feeder


def _balanced(source: Net) -> Feeder:
    net, admittances, elements = source.net, Admittances(source.net), Elements(source, 1)
    equipment = Equipment(source, admittances)
    turns = admittances.options["calculate_voltage_angles"]
    slacks = {"ext_grid": net.ext_grid, "gen": net.gen[net.gen.slack.astype(bool)]}
    slacks["vsc"] = net.vsc[net.vsc.control_mode_ac == "slack"].eval("vm_pu = control_value_ac")
    for table, rows in slacks.items():
        for row in rows[rows.in_service.astype(bool)].itertuples():
            phasor = cmath.rect(1, math.radians(getattr(row, "va_degree", 0) * turns))
            point = net.bus.index.get_indexer([row.bus])
            equipment.add_substation(table, row, row.vm_pu, Source(point, np.array([phasor]), True))
    feeder = _assemble(source, equipment, elements, 1)
    by_table = elements.by_table
    kept = [*by_table["motor"], *by_table["ward"], *by_table["xward"]]
    kept += elements.holding_voltage(admittances.inner_points("xward"))
    feeder.others = [*by_table["storage"], *(e for t in ASYMMETRIC for e in by_table[t]), *kept]
    kept_mva = np.zeros(equipment.sites, complex)
    np.add.at(kept_mva, [element.bus for element in kept], [element.s_mva for element in kept])
    largest_y = float(np.abs(feeder.branches.y).max(initial=0))
    feeder.reference = partial(Runpp, net, kept_mva, largest_y)
    feeder.needs_reference = "FACTS devices" if has_facts(net) else None
    feeder.bus_laws = bus_laws(source)
    if feeder.bus_laws:
        feeder.notes.append(
            "As in runpp, a load's voltage dependence applies to all power at its bus, "
            "an inverter's included."
        )
    feeder.notes += [
        f"Unbalance is outside the model: each of the {count} {table} elements counts "
        "as a constant balanced power, the sum of its phases, which no scale or "
        "profile changes. Single phases can be further from nominal than shown."
        for table in ASYMMETRIC
        if (count := int(net[table].in_service.sum()))
    ]
    return feeder


def _assemble(source: Net, equipment: Equipment, elements: Elements, conductors: int) -> Feeder:
    net, count = source.net, len(source.labels)
    bus_of_site = np.r_[np.arange(count), np.full(equipment.sites - count, NO_BUS)]
    phases = [BALANCED] if conductors == 1 else [1, 2, 3]
    points = equipment.points(np.arange(count))
    gauges = [Gauge(bus, point) for bus, row in enumerate(points.tolist()) for point in row]
    buses = Buses(
        labels=source.labels,
        names=[name if isinstance(name, str) else None for name in net.bus.name],
        bus_of_point=np.repeat(bus_of_site, conductors),
        phase_of_point=np.tile(phases, equipment.sites),
        in_service=np.repeat(
            np.append(net.bus.in_service.to_numpy(bool), True)[bus_of_site], conductors
        ),
        phases=gauges,
        service=gauges,
        triples=points if conductors == 3 else np.zeros((0, 3), int),
    )
    own = {"simbench": partial(simbench_profile, net, elements.by_table)}
    return Feeder(
        source.name,
        buses,
        equipment.branches.finished(),
        equipment.devices,
        loads=elements.by_table["load"],
        generators=elements.generators,
        others=[],
        notes=list(source.notes),
        has_lengths=source.has_lengths,
        own_profiles=own if has_profiles(net) else {},
    )
