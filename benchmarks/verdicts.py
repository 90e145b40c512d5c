"""the analysis's verdict beside what the AC run does, on seeded random feeders."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

import cosim
from benchmarks.common import Figure
from benchmarks.random_feeders import random_feeder

CASES = 500


def all_active(seed: int) -> dict[str, Any]:
    """D1 without a deadband, at a slope drawn evenly from 0.3 to 2 times the limit."""
    random = np.random.default_rng([1, seed])
    net = random_feeder(seed, random.uniform(0.03, 0.09), rating=2.0)
    control = {"agent": "d1", "alpha": 1.0, "deadband_pu": 0.0}
    scenario = {"grid": {"source": net}, "control": control}
    control["alpha"] = random.uniform(0.3, 2) * cosim.analyze(scenario).summary["slope_limit_ac"]
    return scenario


def anything(seed: int) -> dict[str, Any]:
    """Mixed laws, slopes and deadbands, high and low voltages, and an Ω that often binds."""
    random = np.random.default_rng([2, seed])
    net = random_feeder(seed, random.uniform(0.01, 0.1), rating=random.choice([0.3, 1, 3]))
    net.sgen["p_mw"] = net.sgen.sn_mva * random.uniform(0, 0.95)
    scenario: dict[str, Any] = {"grid": {"source": net}, "control": {"agent": "d1", "alpha": 1.0}}
    limit = cosim.analyze(scenario).summary["slope_limit_ac"] * random.uniform(0.3, 2)
    laws = [["d1"], ["d1"], ["d3"], ["d2"], ["d1", "d2", "d3"]][random.integers(5)]
    scenario["inverter"] = []
    for name in net.sgen.name:
        agent, alpha = str(random.choice(laws)), limit * random.uniform(0.5, 1.5)
        step = {"d1": None, "d2": alpha * random.uniform(0.1, 1.2), "d3": random.uniform(0.3, 1.4)}
        control = {"agent": agent, "alpha": alpha, "gamma": step[agent]}
        control |= {"deadband_pu": random.choice([0, 0.02, 0.04])}
        control |= {"curve": str(random.choice(["droop", "droop", "smooth"]))}
        scenario["inverter"].append({"name": name, "control": control})
    return scenario


def verdict_and_status(scenario: dict[str, Any]) -> tuple[str, str]:
    """The run is lengthened until it has either settled or kept swinging."""
    for steps in (1000, 10_000, 100_000):
        overrides = {"run": {"steps": steps, "engine": "direct"}}
        try:
            summary = cosim.run(scenario, overrides=overrides, progress=False).summary
        except cosim.RunError:  # a swing so large that the voltage collapses
            return cosim.analyze(scenario).summary["verdict"], "oscillating"
        if summary["status"] != "unsettled":
            break
    return summary["prediction"]["verdict"], summary["status"]


def measure() -> Iterator[Figure]:
    for family, most_uncertain in ((all_active, 20.0), (anything, np.inf)):
        seen = Counter(verdict_and_status(family(seed)) for seed in range(CASES))
        table = ", ".join(f"{count} {' and '.join(pair)}" for pair, count in sorted(seen.items()))
        wrong = sum(seen["stable", status] for status in ("oscillating", "unsettled"))
        wrong += seen["unstable", "converged"]
        yield Figure(
            f"wrong verdicts in {CASES} cases of {family.__name__}", wrong, table, at_most=0
        )
        uncertain = sum(count for (verdict, _), count in seen.items() if verdict == "uncertain")
        yield Figure("per cent uncertain", 100 * uncertain / CASES, at_most=most_uncertain)
