"""Settings as an OpenDSS script: an XYCurve and an InvControl for each inverter."""

from collections.abc import Iterator, Sequence

import numpy as np

from agents import Ieee1547
from cosim.exports.der_settings import plain_names
from cosim.study.fleet import Inverter
from cosim.study.prepare import Study
from grid.model.connections import rated_volts
from grid.model.elements import GROUND
from grid.sources.opendss.files import is_opendss

_KILO = 1e3
_ENDS_PU = 0.5, 1.5
_TOLERANCES = "voltagechangetolerance=1e-6 varchangetolerance=1e-5 activepchangetolerance=1e-5"


def control_script(study: Study, agents: Sequence[tuple[Inverter, Ieee1547]], step: float) -> str:
    """``step`` is a share of the way that OpenDSS may go in each of its control iterations."""
    names = plain_names(inverter.name for inverter, _ in agents)
    lines = ["! Volt/VAR settings by voltvar-cosim. Redirect to this file after the feeder's own."]
    if not is_opendss(study.scenario.grid.source):
        lines.append(
            "! Each InvControl expects a PVSystem of its own name, with kvarMax equal to kVA."
        )
    lines.append("BatchEdit InvControl..* enabled=no")
    scale = dict(zip(study.timeline.names, study.timeline.stages[0].pv_scale, strict=True))
    for inverter, agent in agents:
        lines += [
            "",
            *_lines(study, inverter, agent, names[inverter.name], scale[inverter.name], step),
        ]
    return "\n".join([*lines, "", "Set MaxControlIter=5000", ""])


def _lines(
    study: Study, inverter: Inverter, agent: Ieee1547, name: str, pv_scale: float, step: float
) -> Iterator[str]:
    s_mva, generator, limits = inverter.s_mva, inverter.generator, inverter.q_limits
    absorbs, injects = min(-limits.least, s_mva), min(limits.most, s_mva)
    is_there = bool(generator and generator.kind == "PVSystem")
    system = f'"PVSystem.{inverter.name if is_there else name}"'
    by_watts = not inverter.capability_under(inverter.plan.spec_at(0)).var_priority
    own = (
        f"kVA={_KILO * s_mva:.10g} kvarMax={_KILO * injects:.10g} kvarMaxAbs={_KILO * absorbs:.10g}"
    )
    own += f" WattPriority={'yes' if by_watts else 'no'} vminpu=0.5 vmaxpu=1.5"
    connection, watching = _connection(study, inverter)
    if is_there:
        yield f"Edit {system} {own}"
    elif connection:
        if generator:
            yield f'Disable "{generator.kind}.{generator.name}"'
        peak_kw = _KILO * max(inverter.p_mw * pv_scale, 1e-9)
        yield f"New {system} {connection} Pmpp={peak_kw:.10g} {own} %cutin=0 %cutout=0"
    v, q = np.transpose(sorted(map(tuple, agent.points)))
    q = q * agent.enabled * s_mva / np.where(q < 0, absorbs or s_mva, injects or s_mva)
    yield _curve(f"{name}_var", v + agent.v_nom_pu - 1, q)
    mode = "mode=voltvar"
    if agent.has_volt_watt:
        yield _curve(f"{name}_watt", *np.transpose(agent.volt_watt.curve.points))
        mode = f"combimode=vv_vw voltwatt_curve={name}_watt voltwattYAxis=kVARatingPU"
        mode += f" deltaP_factor={step:.3g}"
    yield (
        f"New InvControl.{name}_designed DERList=[{system}] {mode} vvc_curve1={name}_var "
        f"RefReactivePower=varmax deltaQ_factor={step:.3g} {_TOLERANCES}{watching}"
    )


def _curve(name: str, v: np.ndarray, y: np.ndarray) -> str:
    """Flat at both ends, since OpenDSS carries a curve on beyond them."""
    v, first = np.unique(np.r_[_ENDS_PU[0], v, _ENDS_PU[1]].round(10), return_index=True)
    xs, ys = (
        " ".join(f"{value + 0.0:.10g}" for value in row)
        for row in (v, np.r_[y[0], y, y[-1]][first])
    )
    return f"New XYCurve.{name} npts={len(v)} Xarray=[{xs}] Yarray=[{ys}]"


def _connection(study: Study, inverter: Inverter) -> tuple[str, str]:
    """A PVSystem's; and what its control must watch, where that is not the voltage to ground."""
    buses, terminals = study.feeder.buses, inverter.terminals
    if not is_opendss(study.scenario.grid.source):
        return "", ""
    label, node = buses.labels[inverter.bus], np.append(buses.phase_of_point, 0)
    volts = buses.base_volts[terminals[0].start] * terminals[0].rated_pu
    starts, backs = node[[[t.start for t in terminals], [t.end for t in terminals]]].tolist()
    is_delta = len(set(backs)) > 1
    nodes = ".".join(map(str, starts + ([] if is_delta else backs[:1])))
    kv = rated_volts(study.feeder, terminals) / _KILO
    connection = f'phases={len(terminals)} bus1="{label}.{nodes}" kV={kv:.10g}'
    connection += " conn=delta" if is_delta else " conn=wye"
    if all(terminal.end == GROUND for terminal in terminals):
        return connection, ""
    pairs = " ".join(f'"{label}.{start}.{back}"' for start, back in zip(starts, backs, strict=True))
    bases = " ".join([f"{volts:.10g}"] * len(terminals))
    return connection, f" monVoltageCalc=avg monBus=[{pairs}] monBusesVbase=[{bases}]"
