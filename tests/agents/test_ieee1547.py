import numpy as np
import pytest
from opender import DER, DER_PV

from agents import Ieee1547, Nameplate, Observation

CUSTOM = [[0.93, 0.4], [0.97, 0.05], [1.03, -0.02], [1.06, -0.3]]


def pair(period_s, category="B", **params):
    """Our agent on 2 MVA and EPRI's model, as functions from v to q over the rating."""
    ours = Ieee1547(category, **params)
    ours.setup(Nameplate(2.0, period_s))
    DER.t_s = period_s
    settings = {"NP_NORMAL_OP_CAT": f"CAT_{category}", "QV_MODE_ENABLE": True}
    if category == "A":  # OpenDER starts from category B's settings, so give it the standard's A
        params = {"points": [[0.9, 0.25], [1, 0], [1, 0], [1.1, -0.25]], "response_time_s": 10}
    theirs = DER_PV()
    for k, (v, q) in enumerate(params.get("points", ()), 1):
        settings |= {f"QV_CURVE_V{k}": v, f"QV_CURVE_Q{k}": q}
    settings |= {"QV_OLRT": params.get("response_time_s", 5), "QV_VREF": params.get("v_ref_pu", 1)}
    for name, value in settings.items():
        setattr(theirs.der_file, name, value)

    def reference(v):
        theirs.update_der_input(v_pu=v, f=60, p_dc_pu=0.5)
        return theirs.run()[1] / theirs.der_file.NP_VA_MAX

    reference(params.get("v_ref_pu", 1.0))
    return lambda v: ours.step(Observation(0.0, v, -1.7, 1.7)) / 2, reference


SETTINGS = [{}, {"category": "A"}, {"points": CUSTOM, "response_time_s": 2}, {"v_ref_pu": 1.02}]


@pytest.mark.parametrize("settings", SETTINGS)
def test_steady_state_matches_opender(settings):
    ours, theirs = pair(1000.0, **settings)
    voltages = np.linspace(0.89, 1.09, 81).tolist()
    expected = [theirs(v) for v in voltages]
    assert np.ptp(expected) > 0.4
    assert [ours(v) for v in voltages] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("settings", [{}, {"category": "A"}])
@pytest.mark.parametrize("v", [0.91, 1.06])
def test_step_response_matches_opender(settings, v):
    ours, theirs = pair(0.1, **settings)
    expected = [theirs(v) for _ in range(200)]
    assert abs(expected[-1]) > 0.1
    assert [ours(v) for _ in range(200)] == pytest.approx(expected, abs=0.02)


def test_nine_tenths_of_a_step_take_the_response_time():
    ours, _ = pair(0.5)
    assert [ours(0.9) for _ in range(10)][-1] == pytest.approx(0.9 * 0.44)
