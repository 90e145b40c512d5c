"""A cloudy stretch on IEEE's and EPRI's feeders, per step beside OpenDSS at its defaults.

Both read the same script, with its InvControl and its regulators.
"""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import cosim
from benchmarks import opendss_peer
from benchmarks.common import (
    Figure,
    agreement,
    moving,
    public_feeder,
    public_profile,
    speed_up,
    timed,
)

FEEDERS = {
    "123Bus": (60, 30, 5),
    "LVTestCase": (55, 3, 5),
    "8500-Node": (500, 5, 5),
    "J1": (487, 5, 10),
}
"""Each with the inverters to add, their kW, and the ratio to reach."""
NOON_S, STEPS, PEER_STEPS, HELD = 43_200, 14_400, 600, 240
"""The sun is held for the peer's last steps, so that lags and taps come to rest."""
APART_PU = 0.0125
"""OpenDSS brings its inverters to rest at each step, so each of two regulators in a row may
end a tap apart. `public_feeders` compares the power flows themselves."""


def clouds() -> np.ndarray:
    sun = np.loadtxt(public_profile("pv_1s_cloudy_day.csv"))
    sun = sun[NOON_S : NOON_S + STEPS] / sun.max()
    return np.insert(sun, PEER_STEPS, np.full(HELD, sun[PEER_STEPS]))


def script(name: str, folder: Path) -> Path:
    count, kw, _ = FEEDERS[name]
    master, sun = opendss_peer.readable_copy(public_feeder(name), folder), clouds()
    np.savetxt(master.with_name("sun.csv"), np.roll(sun, -1))  # its last value also stands at t = 0
    shape = f"new loadshape.sun npts={len(sun)} sinterval=1 mult=(file=sun.csv)"
    follow = "batchedit pvsystem..* duty=sun %cutin=0 %cutout=0"
    return opendss_peer.with_pv_systems(master, count, kw, "mode=voltvar", shape, follow, "solve")


def opendss(master: Path, whole: bool) -> tuple[float, pd.Series]:
    """Seconds per step in its own loop, and its voltages after the sun was held."""
    dss = opendss_peer.compiled(master, f"set mode=duty stepsize=1 number={PEER_STEPS}")
    seconds, steps = timed(dss.Solution.Solve)[0], PEER_STEPS
    dss.Text.Command(f"set number={HELD - 1}")
    dss.Solution.Solve()
    v = opendss_peer.node_voltages(dss)
    if whole:
        dss.Text.Command(f"set number={STEPS - PEER_STEPS}")
        seconds, steps = seconds + timed(dss.Solution.Solve)[0], STEPS
    return seconds / steps, v


def ours(master: Path) -> cosim.Result:
    scenario = {
        "grid": {"source": master},
        "profiles": {"opendss": "duty"},
        "run": {"engine": "direct"},
        "record": {"every_s": PEER_STEPS + HELD - 1},
    }
    return cosim.run(scenario, progress=False)


def measure(names: Sequence[str] = tuple(FEEDERS)) -> Iterator[Figure]:
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            master, is_small = script(name, Path(folder)), FEEDERS[name][0] < 100
            rounds = [
                (opendss(master, is_small), ours(master)) for _ in range(3 if is_small else 1)
            ]
        (_, theirs), result = rounds[0]
        ours_s = median(own.summary["elapsed_s"] / own.summary["steps"] for _, own in rounds)
        theirs_s = median(seconds for (seconds, _), _ in rounds)
        yield speed_up(f"OpenDSS on {name}", theirs_s, ours_s, FEEDERS[name][2])
        v = result.phase_v_pu.iloc[1].dropna()
        yield agreement("OpenDSS", theirs[v.index], v, APART_PU)
        yield moving(result)
