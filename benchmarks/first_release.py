"""A mosaik tick, beside the first release's. The two take turns, each in a process of its own."""

from collections.abc import Iterator
from statistics import median

from benchmarks import small_grid
from benchmarks.common import Figure, agreement, speed_up
from benchmarks.many_inverters import fleet
from benchmarks.releases import side_by_side

COMMIT, ROUNDS = "1a324c0", 25
SCENARIOS = {
    "5 inverters": small_grid.SCENARIO | {"run": {"steps": 300}},
    "100 inverters": fleet(100),
}
WORKER = """
import json, logging, sys, cosim
logging.disable(logging.WARNING)
for line in sys.stdin:
    result = cosim.run(json.loads(line), progress=False)
    tick_s = result.summary["elapsed_s"] / result.summary["steps"]
    print(json.dumps([tick_s, result.v_pu.to_numpy().tolist()]), flush=True)
"""


def measure() -> Iterator[Figure]:
    with side_by_side(COMMIT, WORKER) as ask_both:
        for name, scenario in SCENARIOS.items():
            rounds = [ask_both(scenario) for _ in range(ROUNDS)]
            theirs, ours = (median(pair[k][0] for pair in rounds) for k in (0, 1))
            yield speed_up(f"the first release with {name}", theirs, ours, at_least=1)
            yield agreement("the first release", rounds[0][0][1], rounds[0][1][1], 1e-8)
