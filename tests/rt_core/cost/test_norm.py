"""No entry of a gain can hide its error."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from experts.designs import design
from rt_core.cost.frame import Frame
from rt_core.cost.norm import GainNorm
from rt_core.cost.riccati import Game

# A ball screw under a cascade: the EMPS benchmark's figures (Janot, Gautier and Brunot, 2019).
A, B = np.array([[0, 1], [0, -203.5 / 95.11]]), np.array([[0], [35.15 / 95.11]])
K = np.array([[38996.0, 243.45]])


def measure(A, B, K, change, rms):
    frame = Frame(np.array(rms, dtype=float), np.ones(1), None)
    game = Game(*np.hsplit(frame.theta(np.hstack([A, B])), [len(A), len(A) + 1]), 1.0)
    return frame.norm(frame.gain(K), game)(frame.gain(change))


@pytest.mark.parametrize("rms", [(1, 1), (1, 1e-2), (1e3, 1)])
@pytest.mark.parametrize("units", [(1, 1), (1, 1e3), (1e-3, 1)])
def test_a_velocity_gain_reads_the_same_whatever_the_units_or_the_trajectory(units, rms):
    change, scale = K * [0, 0.73], np.array(units)
    W = solve_continuous_lyapunov(A - B @ K, -B @ B.T)
    expected = np.sqrt((change @ W @ change.T) / (K @ W @ K.T)).item()
    plant = A * np.outer(scale, 1 / scale), B * scale[:, None]
    assert expected > 0.4
    assert measure(*plant, K / scale, change / scale, rms * scale) == pytest.approx(expected)


def test_the_gain_of_a_slow_integrator_does_not_hide_behind_a_fast_loop():
    A, B = np.array([[-1.0, 0], [1, 0]]), np.array([[100.0], [0]])
    K = design(A, B, [100, 1e-3])
    assert measure(A, B, K, K * [0, 0.5], (1, 1)) > 0.1


def test_the_measure_is_never_below_the_plain_one():
    for change in np.random.default_rng(0).normal(size=(20, 1, 2)):
        plain = np.linalg.norm(change) / np.linalg.norm(K)
        assert measure(A, B, K, change, (1e-3, 5)) >= plain * (1 - 1e-12)


@pytest.mark.parametrize(
    "sigmas", [[1], [1, 0.5], [1, 1], [1] + [0.3] * 11, [1] * 12], ids=lambda s: f"{sum(s):g}"
)
def test_the_reach_of_16_deviations_holds_99_percent_of_errors(sigmas):
    random, ones = np.random.default_rng(0), np.ones(len(sigmas))
    norm = GainNorm(ones[None], ones, np.ones(1), plain=True)
    draws = sigmas * random.normal(size=(3000, 17, len(sigmas)))
    reach = np.array([norm.reach(draw[1:] / 4, 3.0) for draw in draws])
    assert np.mean([norm(draw[0]) for draw in draws] > reach) < 0.012
    share = np.median(reach / [3 * norm(draw[1:] / 4) for draw in draws])
    assert share == pytest.approx(1) if len(sigmas) == 1 else share < 0.95
