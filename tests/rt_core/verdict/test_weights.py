"""Bounds hold the designer's weights, however little the gain shows of them."""

import numpy as np
import pytest

import irlrig
from experts.designs import WEIGHTS, A, B, bounds, covers, design, logged, random_design
from irlrig import invert
from irlrig.display.summary import describe, weight_text

DIAGONAL = {"structure": "diagonal"}
TYPINGS = {
    "four digits": np.vectorize(lambda value: float(f"{value:.4g}")),
    "three decimals": lambda K: K.round(3),
    "single precision": lambda K: K.astype(np.float32),
}


@pytest.mark.parametrize("typing", TYPINGS)
@pytest.mark.parametrize("seed", range(6))
def test_a_typed_gain_gets_bounds_that_hold(seed, typing):
    A, B, _, q, r = random_design(seed)
    result = invert(A, B, TYPINGS[typing](design(A, B, q, r)), **DIAGONAL)
    assert result.status == "converged"
    assert covers(result, q, r)


def test_the_bounds_of_a_typed_gain_are_those_of_the_gains_that_round_to_it():
    K = TYPINGS["four digits"](design(A, B, WEIGHTS))
    half = 10 ** np.floor(np.log10(np.abs(K)) - 3) / 2
    signs = np.array(np.meshgrid(*[[-0.99999, 0.99999]] * 4)).reshape(4, -1).T
    corners = [np.diag(invert(A, B, K + half * sign, **DIAGONAL).Q) for sign in signs]
    low, high = bounds(invert(A, B, K, **DIAGONAL))
    np.testing.assert_allclose((high - low)[:4], np.ptp(corners, axis=0), rtol=0.15)


def test_a_log_of_a_typed_gain_gets_such_bounds_too():
    K = design(A, B, WEIGHTS).round(2)
    result = irlrig.fit(**logged(A, B, K, 0.005), model={"A": A, "B": B}, learner=DIAGONAL)
    assert covers(result, WEIGHTS, 1)


def test_a_faint_weight_reads_as_a_limit_and_never_as_a_number():
    run = logged(A, B, design(A, B, np.ones(4), 1e4), 0.01, noise=3e-3)
    result = irlrig.fit(**run, learner={**DIAGONAL, "R": 1e4})
    assert covers(result, np.ones(4), 1e4)
    assert "x3  below " in describe(result.to_dict())


def test_a_weight_of_zero_is_within_its_bounds():
    result = invert(A, B, design(A, B, [10, 0, 100, 0]), **DIAGONAL)
    assert result.status == "converged"
    assert covers(result, [10, 0, 100, 0], 1)
    assert result.Q_bounds[1][1] < 1e-4


def test_the_bounds_of_uncoupled_loops_span_their_whole_family():
    A, B = np.diag([-1.0, 2.0]), np.eye(2)
    result = invert(A, B, design(A, B, [3, 5], [1, 1]), **DIAGONAL)
    assert result.family_dimension == 1
    for r in (0.01, 1.99):
        assert covers(result, 3 * r, 5 * (2 - r), r, 2 - r)


@pytest.mark.parametrize(
    ("weight", "text"),
    [
        ((2500.04, 2497.6, 2502.2), "2500 (2497.6 to 2502.2)"),
        ((1.234, 0.876, 1.51), "1.23 (0.876 to 1.51)"),
        ((3.0, 0.0, 39.2), "below 40"),
        ((9.0, 3.09, None), "above 3"),
        ((9.0, 0.0, None), "not seen in the gain"),
        ((3.0, 0.52, 7.71), "0.52 to 7.8"),
        ((0.27, 0.27, 0.27), "0.27"),
        ((250.0001, 249.9999, 250.0002), "250.00"),
    ],
)
def test_a_weight_is_worded_as_far_as_its_bounds_show_it(weight, text):
    assert weight_text(*weight) == text


def test_separate_loops_say_that_a_given_r_settles_them_and_it_does():
    A, B, q, r = np.diag([1.0, -2.0]), np.diag([1.0, 3.0]), [4.0, 7.0], [1.0, 3.0]
    K = design(A, B, q, r)
    learned, given = (irlrig.invert(A, B, K, structure="diagonal", R=R) for R in ("learn", r))
    assert not learned.unique and "give learner.R" in learned.warnings[0]
    assert given.unique and not given.warnings and covers(given, q, r)
