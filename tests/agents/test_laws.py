import pytest

from agents import D1, D2, D3, Nameplate, NoControl, Observation


def seen(v_pu, limit=1.0):
    return Observation(0.0, v_pu, -limit, limit)


def test_an_observation_is_four_fixed_fields():
    assert Observation._fields == ("time_s", "v_pu", "q_min_mvar", "q_max_mvar")
    with pytest.raises(AttributeError):
        seen(1.0).v_pu = 2


def test_d1_is_the_projected_curve():
    agent = D1(10, v_nom_pu=1.01, deadband_pu=0.02)
    assert agent.step(seen(0.97)) == pytest.approx(0.3)
    assert agent.step(seen(0.97, 0.1)) == 0.1
    assert NoControl().step(seen(0.9)) == 0


@pytest.mark.parametrize(
    ("q", "v", "gradient"),
    [(0.2, 0.97, -0.03 + 0.04), (0, 0.99, -0.01), (0, 1.05, 0.03), (0, 0.95, -0.03)],
)
def test_d2_has_four_cases(q, v, gradient):
    agent = D2(10, gamma=2)
    agent.q_mvar = q
    assert agent.step(seen(v)) == pytest.approx(q - 2 * gradient)


def test_d2_stops_at_a_curves_flat_end():
    agent = D2(gamma=5, points=[[0.95, 0.2], [1.05, -0.2]])
    assert [agent.step(seen(0.8)) for _ in range(9)][-1] == 0.2


def test_d3_goes_on_from_the_q_in_force():
    agent = D3(10, gamma=0.5)
    assert agent.step(seen(0.9)) == pytest.approx(0.4)
    assert agent.step(seen(1.0, 0.1)) == pytest.approx(0.05)


def test_alpha_per_mva_scales_with_the_rating():
    agent = D1(alpha_per_mva=10)
    agent.setup(Nameplate(s_mva=0.5))
    assert agent.step(seen(0.96)) == pytest.approx(0.1)
