"""Discounted costs, and weights on outputs with feed-through. SciPy designs each expert."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import irlrig
from experts.designs import WEIGHTS, A, B, covers, design, logged, optimum, random_design
from irlrig import InputError, Result, invert
from scenarios import Loop, relative

DIAGONAL = {"structure": "diagonal"}
# Both positions, and the cart's acceleration.
C, D, W = np.vstack([np.eye(4)[::2], A[1]]), np.array([[0], [0], B[1]]), np.array([10, 100, 0.5])
ACCELERATION = {"weighted": {"C": C, "D": D}, **DIAGONAL}


def kind(dt, rate):
    return {"discount": np.exp(-rate * dt)} if dt else {"discount_rate": rate}


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("seed", range(8))
def test_weights_come_back_with_a_discount_outputs_and_an_adversary(seed, dt):
    A, B, E, q, r = random_design(seed, z=1)
    random, rate = np.random.default_rng(seed), 0.4 * (seed % 2)
    C, D = random.normal(size=A.shape), random.normal(size=B.shape)
    game = {"adversary": E, "gamma": 40.0} if seed > 3 else {}
    K, P = optimum(A, B, C, D, q, r, dt, rate, **game)
    keys = {"weighted": {"C": C, "D": D}, **kind(dt, rate), **DIAGONAL}
    result = invert(A, B, K, period=dt, D=game.get("adversary"), gamma=game.get("gamma"), **keys)
    assert (result.status, result.cost_dt) == ("converged", dt)
    assert covers(result, q, r) and relative(np.diag(result.Q_output), q) < 1e-4
    assert relative(result.P, P) < 1e-4
    whole = np.hstack([C, D]).T * q @ np.hstack([C, D]) + block_diag(0 * A, np.diag(r))
    found = np.block([[result.Q, result.N], [result.N.T, result.R_full]])
    assert relative(found, whole) < 1e-4
    assert (result.attenuation is None) == (rate > 0 or not game)


def test_the_state_form_gives_python_controls_gain_and_survives_storage():
    control = pytest.importorskip("control")
    K = control.lqr(A, B, C.T * W @ C, 1 + D.T * W @ D, C.T * W @ D)[0]
    assert invert(A, B, K, **DIAGONAL).status != "converged"
    result = Result.from_dict(invert(A, B, K, weighted={"C": C, "D": D}).to_dict())
    assert (result.status, result.unique) == ("converged", False)
    assert result.output_names == ["x1", "x3", "z3"]
    assert relative(control.lqr(A, B, result.Q, result.R_full, result.N)[0], K) < 1e-3


def test_the_attenuation_counts_the_cross_term():
    E = np.array([[0], [1.0], [0], [0.5]])
    K, _ = optimum(A, B, C, D, W, [1], adversary=E, gamma=6.0)
    result = invert(A, B, K, D=E, gamma=6.0, **ACCELERATION)
    points = 1j * np.geomspace(1e-3, 1e3, 4000)[:, None, None]
    rows = np.vstack([np.sqrt(W)[:, None] * (C - D @ K), K])
    peak = np.linalg.norm(rows @ np.linalg.solve(points * np.eye(4) - A + B @ K, E[None]), axis=1)
    assert result.least_gamma < result.attenuation == pytest.approx(peak.max(), rel=1e-3)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_noisy_log_bounds_the_weights_of_both_kinds(dt):
    K, _ = optimum(A, B, C, D, W, [1], dt, 0.5)
    learner = ACCELERATION | kind(dt, 0.5)
    result = irlrig.fit(**logged(A, B, K, 0.01, rows=6000, noise=1e-5), learner=learner)
    assert result.status == "converged" and covers(result, W, 1)
    np.testing.assert_allclose(np.diag(result.Q_output), W, rtol=0.02)
    assert relative(optimum(A, B, C, D, np.diag(result.Q_output), [1], dt, 0.5)[0], K) < 0.01


def test_a_loop_that_dips_is_not_refused_under_a_cost_that_allows_it():
    A, B, C, D = np.array([[0, 1.0], [-4, -2]]), np.array([[0], [1.0]]), np.eye(2), np.eye(2)[:, 1:]
    K, _ = optimum(A, B, C, -D, [1, 30], [1])
    assert abs(1 + K @ np.linalg.solve(2j * np.eye(2) - A, B)) < 0.7
    log = logged(A, B, K, 0.01)
    plain = irlrig.fit(**log)
    assert plain.status == "not_optimal" and "learner.weighted" in plain.reason
    assert irlrig.fit(**log, learner={"weighted": {"C": C, "D": -D}}).status == "converged"


def test_a_miss_names_the_key_that_would_fit():
    result = invert(A, B, design(A, B, WEIGHTS), weighted={"C": C[:1], "D": 0})
    assert result.status == "undetermined" and "remove learner.weighted" in result.reason
    K, _ = optimum(A, B, C, D, W, [1], 0.05, 0.5)
    result = invert(A, B, K, period=0.05, discount_rate=0.5, **ACCELERATION)
    assert result.status == "undetermined" and "discount = 0.9753099" in result.reason


SPRUNG = np.array([[0, 1.0], [-4, -1]]), np.array([[0], [4.0]])


def live(plant, K, learner, **keys):
    tables = {
        "duration": 12.0,
        "plant": {"dt": 0.01, "A": plant[0], "B": plant[1], "noise": 1e-6},
        "expert": {"K": K},
        "learner": {"K": design(*plant, [0.1, 0.1]), **DIAGONAL, **learner},
        "probe": {"amplitude": 0.5, "band": [0.5, 25]},
    }
    return Loop(tables, **keys).learn()


@pytest.mark.parametrize("transfer", [False, True])
def test_live_both_kinds_are_learned_and_transferred(transfer):
    (A, B), C, D = SPRUNG, np.vstack([[1, 0], SPRUNG[0][1]]), SPRUNG[1]
    K, own = optimum(A, B, C, D, [10, 0.05], [1], rate=0.6)[0], B * (2 if transfer else 1)
    learner = {"weighted": {"C": C, "D": D}, "discount_rate": 0.6, "transfer": transfer}
    result = live(SPRUNG, K, learner, plant__learner={"B": own})
    assert (result.status, result.deployed) == ("converged", True) and covers(result, 10, 0.05, 1)
    assert relative(result.K, optimum(A, own, C, D, [10, 0.05], [1], rate=0.6)[0]) < 0.01


def test_a_discounted_optimum_that_is_unstable_is_never_handed_over():
    unstable, eye = (np.array([[0, 1.0], [2, -1]]), SPRUNG[1] / 4), np.eye(2)
    K, _ = optimum(*unstable, eye, 0 * eye[:, :1], [4, 1], [1], rate=4.0)
    assert np.linalg.eigvals(unstable[0] - unstable[1] @ K).real.max() > 0
    given = invert(*unstable, K, discount_rate=4.0, **DIAGONAL)
    # The same cost, learned on a stable plant and carried over to the unstable one.
    expert, _ = optimum(*SPRUNG, eye, 0 * eye[:, :1], [4, 1], [1], rate=4.0)
    keys = {"plant__learner": dict(zip("AB", unstable, strict=True)), "learner__K": [8.0, 3.0]}
    carried = live(SPRUNG, expert, {"discount_rate": 4.0, "transfer": True}, **keys)
    for result in (given, carried):
        assert (result.status, result.deployed, result.law) == ("converged", False, None)
        assert relative(result.K, K) < 0.01
        assert any("does not stabilise the plant" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"discount": 1.2}, "discount is 1.2"),
        ({"discount": 0.9, "cost": "continuous"}, "give only discount_rate"),
        ({"discount": 0.9, "discount_rate": 1}, "give only discount"),
        ({"discount": 0.9}, "needs its step"),
        ({"discount_rate": -1}, "zero or positive"),
        ({"weighted": C}, "must be a table"),
        ({"weighted": {"D": D}}, "weighted.C is missing"),
        ({"weighted": {"C": C[:, :3]}}, "make it 3x4"),
        ({"weighted": {"C": C, "D": D[1:]}}, "make it 3x1"),
        ({"weighted": {"C": C * [[1], [0], [1]]}}, "zero in row 2"),
        ({"weighted": {"C": np.ones((41, 4))}}, "up to 40"),
        ({"weighted": {"C": C}, "Q0": WEIGHTS}, "make it 3x3"),
    ],
)
def test_bad_keys_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        invert(A, B, design(A, B, WEIGHTS), **keys)


@pytest.mark.parametrize("method", ["paper", "newton"])
@pytest.mark.parametrize("key", ["discount", "discount_rate", "weighted"])
def test_the_other_methods_name_the_one_to_use(method, key):
    value = {"C": np.eye(2)} if key == "weighted" else 0.9
    with pytest.raises(InputError, match=f"learner.{key} needs the direct method"):
        Loop("paper", method, **{f"learner__{key}": value})
