"""The rated currents that pandapower's own loading_percent goes by."""

import math

import numpy as np
import pandas as pd

from grid.model.devices import Device
from grid.model.ratings import Rating, rating
from grid.sources.pandapower.net import Net

UNLIMITED = 99_999
"""In kA or MVA: what pandapower's converters write for a branch without a rating."""
_A_PER_KA = 1e3


def ratings_of(source: Net, devices: list[Device]) -> list[Rating]:
    """Named as "line.3"."""
    net = source.net
    line_ka = _given(net.line.max_i_ka) * _derating(net.line)
    trafo_mva = _given(net.trafo.sn_mva) * _derating(net.trafo)
    by_end = {
        "line": [line_ka] * 2,
        "trafo": [_ka(trafo_mva, net.trafo[f"vn_{side}_kv"]) for side in ("hv", "lv")],
        "trafo3w": [
            _ka(_given(net.trafo3w[f"sn_{side}_mva"]), net.trafo3w[f"vn_{side}_kv"])
            for side in ("hv", "mv", "lv")
        ],
    }
    amperes = {
        (table, index): own
        for table, ka in by_end.items()
        for index, own in zip(
            net[table].index, (_A_PER_KA * np.transpose(ka)).tolist(), strict=True
        )
    }
    return [
        rating("{}.{}".format(*device.origin), device.ends, amperes[device.origin])
        for device in devices
        if device.origin in amperes
    ]


def _given(column: pd.Series) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float)
    return np.where(values < UNLIMITED, values, np.nan)


def _derating(table: pd.DataFrame) -> np.ndarray:
    return np.asarray(_given(table["df"]) * _given(table["parallel"]))


def _ka(s_mva: np.ndarray, kv: pd.Series) -> np.ndarray:
    return np.asarray(s_mva / (math.sqrt(3) * kv.to_numpy(float)))
