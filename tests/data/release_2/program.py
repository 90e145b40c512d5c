"""Written against version 0.2.0. It returns figures, which figures.json holds as they were then."""

from pathlib import Path

import agents
import cosim

STUDY = Path(__file__).with_name("study.toml")
TOTALS = (
    *("v_min_pu", "v_max_pu", "time_outside_limits_s", "losses_mwh", "reactive_energy_mvarh"),
    *("curtailed_mwh", "trips", "tap_operations", "capacitor_operations", "time_hunting_s"),
)
PREDICTED = (
    *("verdict", "loop_gain", "loop_gain_at_equilibrium", "v_max_pu", "slope_limit_safe"),
    "advice_overrides",
)
STEEP = {"control.points": [[0.995, 0.44], [1, 0], [1.005, -0.44]], "control.response_time_s": 1}


class Limiter(agents.Agent):
    def setup(self, nameplate):
        self.s_mva = nameplate.s_mva

    def step(self, obs):
        _, v_pu, _, _ = obs
        return agents.Setpoint(obs.clip(2 * (1 - v_pu)), 0.6 * self.s_mva)

    def at_rest(self):
        return True


class Cautious(agents.Ieee1547):
    """It reads its base's attributes, and steps through it."""

    def step(self, obs):
        answer = super().step(obs)
        return agents.Setpoint(0.5 * self.q_mvar, self.p_max_mw) if obs.v_pu > 1.04 else answer


def totals(result):
    own = result.summary["with_control"]
    last = {f"q {name}": q for name, q in result.q_mvar.iloc[-1].items()}
    return {"status": result.summary["status"], **{key: own[key] for key in TOTALS}, **last}


def predicted(scenario, overrides=None):
    summary = cosim.analyze(scenario, overrides=overrides).summary
    return {key: summary[key] for key in PREDICTED}


def by_hand():
    inverter = agents.Ieee1547(
        "A", auto_v_ref_s=60, volt_watt=True, trips=True, return_delay_s=4, return_ramp_s=8
    )
    inverter.setup(agents.Nameplate(s_mva=2.0, period_s=2.0))
    answers = {}
    for k, v_pu in enumerate([1.0, 1.07, 1.09, 1.08, 1.25, 1.0, 1.0, 1.0, 1.02, 1.0, 1.0]):
        answer = inverter.step(agents.Observation(2.0 * k, v_pu, -2.0, 2.0))
        q_mvar, p_max_mw = answer if isinstance(answer, agents.Setpoint) else (answer, 2.0)
        answers |= {f"q {k}": q_mvar, f"p {k}": p_max_mw}
    return answers


def figures():
    table = cosim.sweep("sce42_d3", {"control.gamma": [0.5, 1.05]}, jobs=1)
    return {
        "run": totals(cosim.run(STUDY)),
        "mosaik": totals(cosim.run(STUDY, overrides={"run.engine": "mosaik"})),
        "plug-in": totals(cosim.run(STUDY, overrides={"control.agent": Limiter})),
        "subclass": totals(
            cosim.run(STUDY, overrides={"control.agent": Cautious, "control.volt_watt": True})
        ),
        "analysis": predicted(STUDY),
        "steep": predicted(STUDY, STEEP),
        "d1": predicted("sce42_d1"),
        "d2": predicted("sce42_d2"),
        "sweep": {f"{k} {key}": table[key][k] for k in (0, 1) for key in ("status", "loop_gain")},
        "by hand": by_hand(),
    }
