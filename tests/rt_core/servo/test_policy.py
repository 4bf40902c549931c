from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import dlsim

from rt_core.law import Law
from rt_core.settings import Settings
from rt_core.signals import RigInfo
from servos import commands, servo_of

RIG = RigInfo(2, 1, 0, 0.01, state_names=("a", "b"))
STATIC = Law.static(np.array([[1.0, 2.0]]), np.zeros(1))


def driven_by(law, **scenario):
    return servo_of(RIG, law, **scenario)


def observer(seed):
    draw = np.random.default_rng(seed).normal
    K, C, G = draw(size=(1, 2)), draw(size=(1, 3)), draw(size=(3, 2))
    F, H = np.diag([0.9, 0.5, -0.3]), 0.01 * draw(size=(3, 1))
    return Law(K, draw(size=1), C, F, G, H, draw(size=3), draw(size=(3, 3)), np.zeros(3))


def run(servo, ys, ticks=None):
    return commands(servo, ys, ticks)[:, 0]


def waves(count):
    return np.sin(np.outer(np.arange(count), [0.01, 0.017]) + 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_law_is_the_linear_system_that_scipy_simulates(seed):
    law, ys = observer(seed), waves(200)
    direct = np.column_stack([-law.K, law.offset])
    driven = np.column_stack([law.G, law.drift]) + law.H @ direct
    inputs = np.column_stack([ys, np.ones(len(ys))])
    system = law.F - law.H @ law.C, driven, -law.C, direct, 1.0
    expected = dlsim(system, inputs, x0=law.start @ inputs[0])[1][:, 0]
    np.testing.assert_allclose(run(driven_by(law), ys), expected, atol=1e-10)


def law_on(state, K):
    sensing = Settings.read({"learner": {"state": state, "rate_filter": "none"}}, RIG).sensing
    return sensing.law(np.array([K]), np.zeros(1))


def test_a_rate_is_right_across_missed_ticks():
    ticks = [0, 1, 2, 7, 8, 20]
    rates = run(driven_by(law_on(["rate:a"], [-1.0])), [[0.03 * t, 0] for t in ticks], ticks)
    np.testing.assert_allclose(rates, [0, 3, 3, 3, 3, 3])


def test_an_integrator_does_not_wind_up_at_the_limit():
    servo = driven_by(law_on(["rate:b", "integral:a"], [0.0, 10.0]), safety={"input_limit": 1.0})
    us = run(servo, [[1.0, 0.0]] * 500 + [[-1.0, 0.0]] * 11)
    assert us[499] == -1.0 and us[-1] >= -0.11


def test_an_integrator_keeps_its_load_under_a_new_gain():
    state = ["rate:b", "integral:a"]
    servo = driven_by(law_on(state, [0.0, 1.0]))
    before = run(servo, [[1.0, 0.0]] * 100 + [[0.0, 0.0]] * 2)
    servo.policy.switch(law_on(state, [0.0, 10.0]), probing=False)
    np.testing.assert_allclose(run(servo, np.zeros((60, 2)), range(102, 162)), before[-1])


@pytest.mark.parametrize("old", [STATIC, observer(1)])
def test_a_new_law_joins_the_last_command_and_ends_as_if_it_had_always_run(old):
    new, ys = replace(observer(2), H=np.zeros((3, 1))), waves(500)
    servo, always = driven_by(old), run(driven_by(new), ys)
    before = run(servo, ys[:400])
    servo.policy.switch(new, probing=False)
    after = run(servo, ys[400:], range(400, 500))
    assert abs(always[399] - before[-1]) > 1
    assert after[0] - before[-1] == pytest.approx(always[400] - always[399], abs=1e-9)
    np.testing.assert_allclose(
        after[servo.policy.fade_ticks :], always[400 + servo.policy.fade_ticks :]
    )
