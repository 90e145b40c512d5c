"""the whole of `cosim paper`."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.common import Figure, timed


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "cosim", "paper", "--out", folder]
        seconds, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    yield Figure("seconds", seconds, at_most=120)
