"""The replay: would each agent, alone in a fresh process, have done the same?"""

from typing import Any

import numpy as np

from cosim.study.fleet import Inverter
from cosim.study.plan import REMOTE
from cosim.study.prepare import Study
from cosim.tick.hosts.processes import START_TIMEOUT_S, Children, pickled_plan
from cosim.tick.plant import Block

TOLERANCE = 1e-12
"""Of the rating. It allows for another machine's last digit, and for nothing else."""


class Replay:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._inverters = [
            inverter
            for inverter in study.inverters
            if all(spec.agent != REMOTE for spec in inverter.plan.phases.values())
        ]
        # Taken now, before the run can leave anything in the agents' classes.
        self._plans = {inverter.name: pickled_plan(inverter) for inverter in self._inverters}
        self._blocks: list[np.ndarray] = []

    def add(self, block: Block) -> None:
        self._blocks.append(np.stack([block.v_seen_pu, block.q_max_mvar, block.setpoint_mvar]))

    def verdict(self) -> dict[str, Any]:
        seen = np.concatenate(self._blocks, axis=1)
        column = {inverter.name: k for k, inverter in enumerate(self._study.inverters)}
        with Children() as children:
            findings = children.each(
                self._inverters, lambda i: self._replay(children, i, seen[:, :, column[i.name]])
            )
        faults = [fault for _, fault in findings if fault]
        return {
            "local": not faults,
            "inverters": len(self._inverters),
            "setpoints": sum(count for count, _ in findings),
            "not_replayed": [name for name in column if name not in self._plans],
            "faults": faults,
        }

    def _replay(
        self, children: Children, inverter: Inverter, seen: np.ndarray
    ) -> tuple[int, str | None]:
        plan, (v, q_max, setpoint) = inverter.plan, seen
        ticks = np.arange(plan.offset, len(v) - 1, plan.period)  # an answer arrives a tick later
        columns = (ticks, v[ticks], -q_max[ticks], q_max[ticks])
        observations = list(zip(*(column.tolist() for column in columns), strict=True))
        timeout_s = min(START_TIMEOUT_S + inverter.timeout_s * (1 + len(ticks) / 100), 1e6)
        alone = children.ask(inverter, self._plans[plan.name], observations, timeout_s)
        if isinstance(alone, str):
            return 0, f'"{plan.name}" did not run alone: {alone}'
        in_run = setpoint[ticks + 1]
        differing = np.flatnonzero(np.abs(in_run - alone) > TOLERANCE * inverter.s_mva)
        if not len(differing):
            return len(ticks), None
        k = differing[0]
        return len(ticks), (
            f'"{plan.name}" set {in_run[k]:.9g} Mvar at t = {ticks[k] * plan.step_s:.10g} s, '
            f"but {alone[k]:.9g} Mvar alone on the same observations"
        )
