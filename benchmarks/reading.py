"""86,400 numbers in one column of a CSV file, read beside the release before."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.common import Figure, speed_up
from benchmarks.day import SUN, write_sun
from benchmarks.releases import side_by_side

COMMIT, ROUNDS = "fbc3eeb", 5
WORKER = """
import json, sys, time
from cosim.scenario.profile_keys import Profile
from grid.profiles.reader import read_profile
for line in sys.stdin:
    start = time.perf_counter()
    profile = read_profile(Profile(**json.loads(line)), "pv", []).profile
    print(json.dumps([time.perf_counter() - start, profile.values[:, 0].tolist()]), flush=True)
"""


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, side_by_side(COMMIT, WORKER) as ask_both:
        keys = {"file": str(write_sun(Path(folder))), "step_s": 1}
        rounds = [ask_both(keys) for _ in range(ROUNDS)]
    theirs, ours = (median(pair[k][0] for pair in rounds) for k in (0, 1))
    yield speed_up("the release before", theirs, ours, at_least=10)
    miss = float(np.abs(rounds[0][1][1] - SUN).max())
    yield Figure("from the numbers that were written", miss, at_most=0)
