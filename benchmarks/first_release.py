"""A mosaik tick, beside the first release's. The two take turns, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import small_grid
from benchmarks.common import Figure, MissingInputError, agreement, speed_up
from benchmarks.many_inverters import fleet

ROOT, COMMIT, ROUNDS = Path(__file__).parents[1], "1a324c0", 25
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


def _started(source: Path) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-c", WORKER],
        cwd=source,
        env=os.environ | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _asked(worker: "subprocess.Popen[str]", scenario: dict[str, Any]) -> Any:
    assert worker.stdin and worker.stdout
    print(json.dumps(scenario), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def measure() -> Iterator[Figure]:
    with ExitStack() as stack:
        old = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        commands = ["clone", "--quiet", str(ROOT), "."], ["checkout", "--quiet", COMMIT]
        if any(subprocess.call(["git", *command], cwd=old) for command in commands):
            raise MissingInputError("it needs a git checkout with its history")
        workers = [stack.enter_context(_started(source)) for source in (old, ROOT)]
        for name, scenario in SCENARIOS.items():
            rounds = [[_asked(worker, scenario) for worker in workers] for _ in range(ROUNDS)]
            theirs, ours = (median(pair[k][0] for pair in rounds) for k in (0, 1))
            yield speed_up(f"the first release with {name}", theirs, ours, at_least=1)
            yield agreement("the first release", rounds[0][0][1], rounds[0][1][1], 1e-8)
