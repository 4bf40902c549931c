import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lsim

from scenarios import Loop, random_scenario


def trace(ticks, pick, **keys):
    rig = Loop(**keys).rig
    return np.array([np.copy(pick(rig, rig.read(tick))) for tick in range(ticks)])


def test_a_step_is_exact_for_the_inputs_reported():
    loop = Loop(random_scenario(0, 4, 2, 2), plant__dt=0.02)
    A, B, D = loop.scenario.expert_plant
    before = loop.rig.read(3).expert.x.copy()
    half = loop.rig.read(4).expert
    solution = solve_ivp(
        lambda _, x: A @ x + B @ half.u + D @ half.d, (0, 0.02), before, rtol=1e-12, atol=1e-14
    )
    np.testing.assert_allclose(half.x, solution.y[:, -1], rtol=1e-9)
    np.testing.assert_allclose(half.u - half.e, -loop.scenario.expert.K @ before)


def test_skipping_reads_changes_no_state():
    stepwise = trace(500, lambda rig, sample: sample.expert.x, plant__noise=0.01)
    assert Loop(plant__noise=0.01).rig.read(499).expert.x.tolist() == stepwise[-1].tolist()


def test_noise_probing_and_disturbance_have_the_stated_sizes():
    def signals(rig, sample):
        half = sample.expert
        return np.concatenate([half.x - rig.expert.x, half.e, half.d, sample.learner.d])

    rows = trace(30_000, signals, plant__noise=[0.01, 0.2], plant__A=[[-1, 0], [0, -1]])[1:]
    uniform = 0.003 / 12**0.5
    np.testing.assert_allclose(rows.std(axis=0), [0.01, 0.2, 1.0, uniform, uniform], rtol=0.15)
    assert 0 <= rows[:, 3].min() < rows[:, 3].max() < 0.003
    assert np.abs(np.corrcoef(rows.T) - np.eye(5)).max() < 0.03


def test_quantisation_and_saturation_show_in_the_samples():
    rows = trace(
        300,
        lambda rig, sample: [*sample.expert.x, *sample.expert.u, sample.expert.saturated],
        plant__quantisation=0.25,
        plant__saturation=1.0,
    )
    assert not (rows[:, :2] % 0.25).any()
    assert np.abs(rows[:, 2]).max() == 1.0
    assert ((np.abs(rows[:, 2]) == 1.0) == rows[:, 3]).all()


def test_a_delayed_input_acts_late_but_is_reported_at_once():
    rig = Loop(plant__delay=0.003, plant__x0=0.0, plant__disturbance=0.0).rig
    rig.write(np.ones(1))
    assert rig.read(1).learner.u == 1.0
    assert not rig.read(3).learner.x.any()
    assert rig.read(4).learner.x.any()


def test_losses_come_at_the_stated_rate():
    lost = trace(5000, lambda rig, sample: sample.expert is None, plant__loss=0.1)
    assert lost.mean() == pytest.approx(0.1, abs=0.015)


def test_the_trial_measures_te_from_a_common_state():
    loop = Loop(plant__disturbance=0.0)
    rig, K = loop.rig, loop.scenario.settings.K
    rig.read(100)
    rig.notify(False, True)
    tick = 101
    while (sample := rig.read(tick)) is not None:
        assert sample.restart == (tick == 101)
        rig.write(-K @ sample.learner.x)
        tick += 1
    A, B, _ = loop.scenario.expert_plant
    paths = [
        lsim((A - B @ gain, B, np.eye(2), 0 * B), None, 0.008 * np.arange(251), [1, -1])[2][1:]
        for gain in (K, loop.scenario.expert.K)
    ]
    expected = np.sqrt(((paths[0] - paths[1]) ** 2).mean(axis=0)).mean()
    assert rig.report()["imitation_index"] == pytest.approx(expected, rel=0.02)
