"""a mosaik tick with hundreds of separate simulators."""

from collections.abc import Iterator
from statistics import median
from typing import Any
from unittest import mock

from benchmarks.common import LARGE_GRID, Figure, agreement, moving, our_tick, speed_up


def fleet(count: int) -> dict[str, Any]:
    """The same total rating on sce42, in ``count`` parts."""
    own = {"s_mva": 10 / count, "p_mw": 5 / count}
    return {
        "grid": {"source": "sce42"},
        "fleet": {"adopt": "none"},
        "control": {"agent": "ieee1547"},
        "inverter": [{"name": f"i{k}", "bus": 2 + k % 41, **own} for k in range(count)],
        "run": {"steps": 30},
    }


def measure() -> Iterator[Figure]:
    rounds = [(our_tick(fleet(100))[0], our_tick(fleet(1000))[0]) for _ in range(3)]
    few, many = map(median, zip(*rounds, strict=True))
    detail = f"{1e3 * few:.3g} ms and {1e3 * many:.3g} ms"
    yield Figure("times the tick for 1,000 inverters as for 100", many / few, detail, at_most=15)

    scenario = {"grid": {"source": LARGE_GRID, "pv_scale": 0.8}, "control": {"agent": "ieee1547"}}
    ours, spread = our_tick(scenario, **{"run.steps": 20})
    with mock.patch("cosim.simulators.mosaik_engine.WORLD_SIZE", 10**6):
        theirs, single = our_tick(scenario, **{"run.steps": 4})
    yield speed_up("956 simulators in one World", theirs, ours, at_least=20)
    yield agreement("one World", single.v_pu, spread.v_pu.iloc[:4], 1e-12)
    yield moving(spread)
