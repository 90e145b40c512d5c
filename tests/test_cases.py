"""Runs every folder of ``tests/cases``. Its README.md gives their format."""

import tomllib
from functools import partial

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.helpers import ROOT

CASES = ROOT / "tests" / "cases"
KEYS = {"source", "call", "overrides", "arguments", "refused", "says", "never_says", "value"}
FOLDERS = sorted(file.parent for file in CASES.glob("*/*/expected.toml"))


def find(value, path):
    for step in path.split("/"):
        if isinstance(value, pd.Series) and step.lstrip("-").isdigit():
            value = value.iloc[int(step)]
        elif isinstance(value, pd.DataFrame):
            value = value[{str(column): column for column in value.columns}[step]]
        elif isinstance(value, dict | pd.Series):
            value = value[step]
        else:
            value = value[int(step)] if isinstance(value, list) else getattr(value, step)
    return value


def check_value(answer, expected):
    found, place = find(answer, expected["of"]), expected["of"]
    assert {"is", "is_not", "above", "below"} & set(expected)
    if "within" in expected:
        found = np.asarray(found, float)
        np.testing.assert_allclose(found, expected["is"], 0, expected["within"], err_msg=place)
    elif "is" in expected:
        assert np.asarray(found).tolist() == expected["is"], place
    assert "is_not" not in expected or found not in expected["is_not"], place
    assert "above" not in expected or np.all(np.asarray(found) > expected["above"]), place
    assert "below" not in expected or np.all(np.asarray(found) < expected["below"]), place


def check(folder, expected):
    assert set(expected) <= KEYS
    assert expected["source"]
    assert {"refused", "says", "value"} & set(expected)
    call = partial(getattr(cosim, expected.get("call", "run")), **expected.get("arguments", {}))
    scenario, overrides = folder / "scenario.toml", expected.get("overrides")
    if "refused" in expected:
        with pytest.raises((cosim.ScenarioError, cosim.RunError)) as caught:
            call(scenario, overrides=overrides)
        words = str(caught.value)
    else:
        answer = call(scenario, overrides=overrides)
        lines = [*answer.summary.get("warnings", ()), *answer.summary.get("notes", ())]
        words = "\n".join([str(answer), *lines])
        for value in expected.get("value", ()):
            check_value(answer, value)
    words = " ".join(words.split())
    for phrase in (*expected.get("refused", ()), *expected.get("says", ())):
        assert phrase in words
    for phrase in expected.get("never_says", ()):
        assert phrase not in words


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_case(folder):
    expected = tomllib.loads((folder / "expected.toml").read_text("utf-8"))
    for own in expected.pop("also", ()):
        check(folder, {"source": expected["source"]} | own)
    check(folder, expected)
