"""The five grid codes on the European low-voltage feeder, over one cloudy day."""

from pathlib import Path

import pandas as pd

import cosim
from agents.grid_codes import GRID_CODES
from scenarios.launch import launch

DAY = {
    "fleet.rooftops.share": 1.0,
    "run.start": "06:00",
    "run.duration_s": 14 * 3600,
    "run.step_s": 2,
    "record.traces": ["v_pu", "q_mvar", "p_mw"],
    "record.every_s": 60,
    "limits.v_min_pu": 0.9,
    "limits.v_max_pu": 1.1,
    "grid.slack_v_pu": 1.05,
}


def study(folder: Path) -> pd.DataFrame:
    results = {
        code: cosim.run(
            "european_lv", folder / code, overrides=DAY | {"fleet.grid_code": code}, overwrite=True
        )
        for code in GRID_CODES
    }
    table = pd.DataFrame({code: _row(result) for code, result in results.items()}).T
    table.to_csv(folder / "grid_codes.csv", index_label="code")
    print(table.to_string(float_format="{:.4g}".format))
    cosim.report(list(results.values()), folder / "comparison.html")
    return table


def _row(result: cosim.Result) -> dict[str, float]:
    own = result.summary["with_control"]
    return {
        "v_max_pu": own["v_max_pu"],
        "minutes_outside": own["time_outside_limits_s"] / 60,
        "kvarh": 1e3 * own["reactive_energy_mvarh"],
        "curtailed_kwh": 1e3 * own["curtailed_mwh"],
        "worst_roof_percent": 100 * max(result.summary["most_curtailed"].values(), default=0),
        "losses_kwh": 1e3 * own["losses_mwh"],
    }


if __name__ == "__main__":
    launch("grid_codes", study)
