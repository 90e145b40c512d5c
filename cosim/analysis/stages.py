"""Of a run's stages, those that are worth analysing in full."""

from collections.abc import Callable

import numpy as np

from cosim.analysis.laws import Law
from cosim.analysis.moments import Moment
from cosim.study.events import Stage
from cosim.study.prepare import Study
from grid.errors import PowerFlowError

ALL_UP_TO = 8
HIGHEST_GAINS = 3
_POWER_STEPS = 5


def critical_stages(study: Study, laws_at: Callable[[int], list[Law]]) -> list[Stage]:
    """Of many, each is screened by one power flow and a few solves of its tangent.

    Kept are the first and the last two, those with the highest loop gains, the lowest and the
    highest voltage, the first without a solution, and the first with each mix of laws.
    """
    stages = study.timeline.stages
    if len(stages) <= ALL_UP_TO:
        return stages
    screened: dict[object, tuple[int, float, float, float]] = {}
    first_with: dict[object, int] = {}
    for k, stage in enumerate(stages):
        laws = laws_at(stage.start)
        first_with.setdefault(frozenset((law.kind, law.auto) for law in laws), k)
        moved = frozenset((d, at) for d, at in stage.state.items() if at != d.position)
        scales = stage.load_scale, stage.pv_scale, stage.in_service
        key = hash((moved, id(laws), *(a.tobytes() for a in scales), study.varying and k))
        if key not in screened:
            try:
                screened[key] = k, *_screen(Moment(study, stage.start), laws)
            except PowerFlowError:
                first_with.setdefault("no solution", k)
    chosen = {len(stages) - 2, len(stages) - 1, *first_with.values()}
    if screened:
        number, gain, low, high = np.array(list(screened.values())).T
        picks = [*np.argsort(-gain, kind="stable")[:HIGHEST_GAINS], low.argmin(), high.argmax()]
        chosen |= set(number[picks].astype(int).tolist())
    return [stages[k] for k in sorted(chosen)]


def _screen(moment: Moment, laws: list[Law]) -> tuple[float, float, float]:
    """About the loop gain, by power iteration; and the lowest and highest voltage."""
    weights, idle = np.minimum(moment.laws(laws).weights(), 1e9), np.zeros(len(laws))
    v, rise = moment.service_v(idle), moment.tangent(idle)
    mode, gain = np.sqrt(weights), 0.0
    for _ in range(_POWER_STEPS):
        mode = np.sqrt(weights) * rise(1j * np.sqrt(weights) * mode / (np.linalg.norm(mode) or 1))
        gain = float(np.linalg.norm(mode))
    return gain, np.nanmin(v), np.nanmax(v)
