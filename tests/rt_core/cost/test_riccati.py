"""The game's solutions and slopes, continuous and discrete, against SciPy's Riccati solvers."""

import numpy as np
import pytest

from experts.designs import optimum, random_design
from rt_core.cost.frame import Frame
from rt_core.estimation.dynamics import Model
from scenarios import relative

GAMMA = 12.0


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("h", [0.0, 0.1])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_saddle_point_and_its_slopes_match_finite_differences(seed, h, general):
    A, B, D, q, r = random_design(seed, z=1)
    (n, m), theta, random = B.shape, np.hstack([A, B, D]), np.random.default_rng(0)
    rows, rate = np.eye(n, n + m) + general * random.normal(size=(n, n + m)), 0.7 * general
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)

    def scipy_gain(theta, weights):
        (A, B, D), (q, r) = np.hsplit(theta, [n, n + m]), np.split(weights, [n])
        return optimum(A, B, *np.hsplit(rows, [n]), q, r, h or None, rate, D, GAMMA)[0]

    Q, R, weights = np.diag(q), np.diag(r), np.append(q, r)
    frame, K = Frame(np.ones(n), np.ones(m), GAMMA, h, rate, rows), scipy_gain(theta, weights)
    game = frame.game(Model(theta, None, None, np.ones(n + m), 0.0, 0.0))
    P, found, L = saddle = game.saddle(Q, R, 0 * K, 0 * D.T)
    assert relative(found, K) < 1e-9

    loop, whole = game.loop(K, L), game.input_weight(Q, R)
    linearised = game.linearise(loop, whole, K, L, P)
    change = 1e-6 * random.normal(size=theta.shape)
    predicted = np.einsum("kab,ab->k", game.sensitivity(linearised, whole, saddle), change)
    assert relative(predicted, (scipy_gain(theta + change, weights) - K).ravel()) < 1e-3

    step = 1e-6 * random.normal(size=n + m)
    slopes, miss = game.linearise_diagonal(loop, Q, R, K, L, P)
    assert relative(slopes @ step, (scipy_gain(theta, weights + step) - K).ravel()) < 1e-3
    assert relative(np.einsum("kaa->ka", linearised.J), slopes) < 1e-9
    np.testing.assert_allclose(miss, 0, atol=1e-8)
    np.testing.assert_allclose(slopes @ weights, linearised.shift, atol=1e-8)
