from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm

from rt_core.causes import handover as why
from rt_core.estimation.uncertainty import Uncertainty
from rt_core.law import Law
from rt_core.settings import Settings
from rt_core.signals import RigInfo
from rt_core.systems.sampled_loop import SampledLoop
from rt_core.verdict.gate import check_loop

H = 0.01
# An inverted pendulum, with the integral of its angle as a third state.
THETA = np.array([[0, 1, 0, 0], [25.0, 0, 0, 1], [1, 0, 0, 0]])
K = np.array([[120.0, 16.0, 100.0]])


def gate(control=K, lag=0, names=("q", "rate:q", "integral:q"), learner=None, spread=0.0, **model):
    rig = RigInfo(len(names), 1, 0, H, state_names=names)
    sensing = Settings.read({"learner": learner or {}}, rig).sensing
    theta = model.pop("theta", THETA)
    change = np.zeros((1, *theta.shape))
    change[0, 1, 0] = spread
    known = {"delay_s": 0.0, "delay_bound_s": 0.0, "rate_lags_s": {}, **model}
    rms = np.array([0.01, 30.0, 2.0, 1.0])
    found = SimpleNamespace(theta=theta, uncertainty=Uncertainty(change, {}), rms=rms, **known)
    return check_loop(found, control, sensing, lag)


def decays(cutoff, tenths):
    """The same loop stepped by hand, ten times a tick, with a delay in tenths of a tick."""
    step = expm(np.array([[0, 1, 0], [25.0, 0, 1], [0, 0, 0]]) * H / 10)[:2]
    x, last, v, z, line = np.array([1.0, 0]), 1.0, 0.0, 0.0, [0.0] * tenths
    for _ in range(1500):
        v, z, last = (v + cutoff * (x[0] - last)) / (1 + cutoff * H), z + H * last, x[0]
        line += [-K[0] @ [x[0], v, z]] * 10
        for _ in range(10):
            x = step @ [*x, line.pop(0)]
    return abs(x[0]) < 0.1


@pytest.mark.parametrize(
    ("cutoff", "tenths", "outcome"),
    [(50, 0, None), (50, 35, None), (50, 48, why.LATE), (4, 0, why.FILTERED)],
)
def test_the_gate_agrees_with_the_loop_stepped_by_hand(cutoff, tenths, outcome):
    assert gate(learner={"rate_filter": cutoff}, delay_s=tenths * H / 10) is outcome
    assert decays(cutoff, tenths) == (outcome is None)


def test_a_late_command_adds_to_the_plants_delay():
    keys = {"learner": {"rate_filter": 50}, "delay_s": 3 * H}
    assert (gate(**keys), gate(lag=2, **keys)) == (None, why.LATE)


def test_an_integrator_that_is_too_fast_is_refused():
    assert gate(K * [1, 1, 30], learner={"rate_filter": 50}) is why.UNSTABLE


@pytest.mark.parametrize(
    "doubt",
    [
        {"delay_s": 3 * H, "delay_bound_s": 2 * H},
        {"delay_s": 5 * H, "delay_bound_s": 2 * H},
        {"spread": 50.0},
    ],
)
def test_what_the_data_leaves_open_keeps_the_gate_shut(doubt):
    assert gate(learner={"rate_filter": 50}, **doubt) is why.DOUBTFUL


def test_a_filter_that_is_not_stated_is_taken_from_the_data():
    outcomes = [gate(rate_lags_s=lags) for lags in ({}, {1: 0.02}, {1: 0.25})]
    assert outcomes == [why.UNSEEN, None, why.FILTERED]


def test_an_observers_loop_has_the_poles_of_both_its_parts():
    A, B, C = THETA[:2, :2], THETA[:2, 3:], np.eye(1, 2)
    F, G = np.hsplit(expm(np.block([[A, B], [np.zeros((1, 3))]]) * H)[:2], [2])
    L, static = np.array([[0.1], [0.5]]), Law.static(np.zeros((1, 1)), np.zeros(1))
    law = replace(static, C=K[:, :2], F=F - L @ C, G=L, H=G)
    poles = np.linalg.eigvals([F - G @ K[:, :2], F - L @ C])
    assert SampledLoop(A, B, C, law, H).radius() == pytest.approx(np.abs(poles).max())
    keys = {"names": ("q",), "learner": {"output": "q"}, "theta": np.hstack([A, B])}
    assert (gate(law, **keys), gate(law, lag=8, **keys)) == (None, why.LATE)


@pytest.mark.parametrize("tenths", [0, 4, 30, 47])
def test_the_return_difference_vanishes_at_the_poles_and_matches_the_delayed_plant(tenths):
    random = np.random.default_rng(tenths)
    A, B, gain = (random.normal(size=shape) for shape in ((3, 3), (3, 2), (2, 3)))
    loop = SampledLoop(A, B, np.eye(3), Law.static(gain, np.zeros(2)), H, tenths * H / 10)
    slowest = max(loop.poles().astype(complex), key=abs)
    assert abs(np.linalg.det(loop.return_difference(np.log([slowest]) / H / 1j)[0])) < 1e-8
    late = np.exp(-1j * (tenths / 10 + 0.5) * H) * gain @ np.linalg.solve(1j * np.eye(3) - A, B)
    np.testing.assert_allclose(loop.return_difference(np.ones(1))[0], np.eye(2) + late, atol=1e-3)
    halved = SampledLoop(A, B, np.eye(3), Law.static(gain * [[0.5], [1]], 0), H, tenths * H / 10)
    assert loop.radius(np.array([0.5, 1.0])) == pytest.approx(halved.radius())
