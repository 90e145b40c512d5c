import numpy as np
import pytest

import cosim
from scenarios import learned_law as study


def test_what_is_learned_is_what_is_plugged_in(monkeypatch):
    monkeypatch.setattr(study, "POPULATION", 8)
    env = cosim.environment("cloudy_day", episode_s=30, overrides=study.TRAINING)
    weights, seeds = study.learn(env, generations=2), study.UNSEEN_SEEDS[:10]
    assert study.mean_reward(env, weights, seeds) > study.mean_reward(env, 0 * weights, seeds)
    scenario = {"grid": {"source": "sce42"}, "run": {"steps": 20, "engine": "direct"}}
    control = {"agent": study.AGENT, "weights": weights.tolist()}
    result = cosim.run(scenario | {"control": control})
    assert result.summary["prediction"]["law_known_by"] == "probing"
    env = cosim.environment(scenario, reward=lambda state: state.q_mvar.sum())
    assert study.mean_reward(env, weights, [0]) == pytest.approx(
        np.mean(result.q_mvar.iloc[1:].sum(axis=1))
    )
