"""Each reason for `undetermined` names its cause, and following its advice gets further."""

import numpy as np
import pytest
from scipy.signal import lfilter

from experts.simulated_logs import RATES, STATES, A, B, K, Q, cost_error, fit, record
from scenarios import learn, scipy_gain

FILTERED = {"expert__rate_of": RATES, "expert__rate_filter": 40.0, "plant__processed": True}
FRICTION = {"plant__friction": [0, 0.04, 0, 0]}
MODEL = {"model": {"A": A.tolist(), "B": B.tolist()}}
SLOW_ACTUATOR = {
    "plant__A": np.block([[A, B], [np.zeros((1, 4)), -60.0]]),
    "plant__B": 60.0 * np.eye(5)[4],
    "plant__state_names": [*STATES, "force"],
    "expert": {"K": np.append(K, 0.0)},
}
# Words of the reason; the rig; and what following the advice changes in the rig and in the mapping.
CASES = {
    "few samples": ("record it for longer", {"seconds": 0.2}, {"seconds": 5.0}, {}),
    "short": ("too short", {"seconds": 1.5, "plant__noise": 1e-5}, {"seconds": 20.0}, {}),
    "unexcited": ("probe harder", {"plant__noise": 0.3}, {"probe__amplitude": 300.0}, {}),
    "scatter": ("scatter", {"plant__noise": 0.03}, {"probe__amplitude": 10.0}, {}),
    "friction": ("sign of v1, like dry friction", FRICTION, {"probe__amplitude": 20.0}, {}),
    "friction, model": ("give the design model", FRICTION, {}, MODEL),
    "dead zone": ("like a dead zone", {"plant__dead_zone": 0.05}, {"probe__amplitude": 20.0}, {}),
    "late dead zone": (
        "like a dead zone",
        {"plant__dead_zone": 0.05, "plant__delay": 0.04},
        {"probe__amplitude": 20.0},
        {},
    ),
    "large angles": (
        "nonlinear in q2; probe more gently",
        {"plant__angles": ["q2"], "probe__amplitude": 6.0},
        {"probe__amplitude": 0.5},
        {},
    ),
    "filter": ('{ "v1" = "q1", "v2" = "q2" }', FILTERED, {}, {"rate_of": RATES}),
    "actuator": ("band below what is missing", SLOW_ACTUATOR, {"probe__band": [0.3, 5.0]}, {}),
}


@pytest.mark.parametrize(("words", "rig", "change", "keys"), CASES.values(), ids=CASES)
def test_following_the_advice_converges(words, rig, change, keys):
    before = fit(record(**rig))
    assert before.status == "undetermined" and words in before.reason
    if before.error_estimate is not None:
        assert cost_error(before) < before.error_estimate
    after = fit(record(**rig | change), **keys)
    assert after.status == "converged", after.reason
    assert cost_error(after) < after.tolerance


def assert_further(before, words, after):
    assert before.status == "undetermined" and words in before.reason
    assert after.status == "converged", after.reason


def test_a_log_slower_than_its_controller_is_named():
    log = record(plant__dt=0.002)
    slow = {name: column[::30] for name, column in log.items()}
    assert_further(fit(slow), "slower than its controller", fit(log))
    assert_further(fit(slow), "give the design model", fit(slow, **MODEL))


def test_a_mismatched_observer_is_named_and_its_sensors_serve():
    observer = {"speed": 30.0, "outputs": STATES[::2], "B": 1.1 * B}
    rig = {"expert__observer": observer, "expert__Q": Q * [1, 0, 1, 0]}
    before = fit(record(plant__processed=True, **rig))
    assert before.status == "undetermined" and "observer" in before.reason
    after = fit(record(**rig), state=None, output=STATES[::2], order=4)
    poles = [np.sort(np.abs(np.linalg.eigvals(matrix))) for matrix in (after.A, A)]
    np.testing.assert_allclose(*poles, atol=0.01)


@pytest.mark.parametrize("noise", [0.0, 1e-4])
@pytest.mark.parametrize(("in_A", "in_B"), [(1.02, 1), (0.97, 1), (1, 1.01), (1, 0.98), (1, 1)])
def test_an_observer_that_is_slightly_off_stays_within_the_bound(in_A, in_B, noise):
    joint = np.array([[0, 1, 0, 0], [0, -30, 600, 0], [0, 0, 0, 1], [0, 30, -1000, 0.0]])
    masses = np.array([[0, 1, 0, 0], [-20, -0.4, 20, 0.2], [0, 0, 0, 1], [10, 0.1, -10, -0.1]])
    for plant, inputs, weights in (
        (joint, np.array([[0], [55.0], [0], [-55]]), [100, 1, 200, 1]),
        (masses, np.array([[0], [4.0], [0], [0]]), [1, 0.5, 20, 1]),
    ):
        model = {"A": plant * [[1], [in_A], [1], [1 / in_A]], "B": in_B * inputs}
        expert = {
            "Q": weights,
            "R": 1.0,
            "observer": {"speed": 40.0, "outputs": STATES[::2], **model},
        }
        rig = {"plant__A": plant, "plant__B": inputs, "plant__dt": 0.01, "plant__noise": noise}
        result = fit(record(20.0, expert=expert, plant__processed=True, **rig))
        gain = scipy_gain((plant, inputs, B[:, :0]), np.diag(weights), np.eye(1))
        if result.status == "converged":
            assert cost_error(result, plant, inputs, gain) < max(result.error_estimate, 1e-6)
        else:
            assert result.status == "undetermined" and "observer" in result.reason
            assert noise or (in_A, in_B) != (1, 1)


def test_a_limit_behind_the_logged_command_is_named():
    log = record(plant__saturation=1.2)
    log["u"] = log["e"] - K[0] @ [log[name] for name in STATES]
    assert_further(fit(log), "state the input's limit", fit(log, input_limit=1.2))


@pytest.mark.parametrize(("scale", "words"), [(57.3, "57.3 times"), (1.04, "not quite")])
def test_a_rate_in_other_units_is_named(scale, words):
    log = record(**FILTERED)
    before = fit(log | {"v2": scale * log["v2"]}, rate_of=RATES)
    derived = fit(log, state=["q1", "rate:q1", "q2", "rate:q2"], rate_filter=40.0)
    assert_further(before, words, derived)


def test_a_leaking_integrator_is_not_taken_for_part_of_the_plant():
    steps = {"expert__set_point": [0.3, 0, 0, 0], "plant__measured": [*STATES, "z"]}
    log = record(
        expert__Q=[*Q, 30.0], expert__integral_of={"z": "q1"}, expert__probed=False, **steps
    )
    leaking = lfilter([0, 0.004], [1, -0.996], log["q1"] - log["r"])
    keys = {"probe": None, "reference": ["r", 0, 0, 0, 0]}
    before = fit(log | {"z": leaking}, state=[*STATES, "z"], **keys)
    assert_further(before, '"integral:q1"', fit(log, state=[*STATES, "integral:q1"], **keys))


def test_a_delay_beyond_reach_is_named():
    log = record(plant__dt=0.001, plant__delay=0.08)
    assert_further(fit(log), "the most that can be allowed for", fit(log, **MODEL))


@pytest.mark.parametrize(
    ("words", "signals", "seconds"),
    [("cleaner", STATES, 600.0), ("noise hides the expert's gain", ["u"], 20.0)],
)
def test_noise_that_only_the_logger_sees_is_named(words, signals, seconds):
    def noisy(amplitude):
        log = record(seconds, probe__amplitude=amplitude)
        random = np.random.default_rng(0)
        log |= {name: random.normal(log[name], 0.2) for name in signals}
        return fit(log, **MODEL)

    assert_further(noisy(1.0), words, noisy(100.0))


def test_rounding_is_named():
    log = record(5.0)
    tight, loose = (fit(log, learner={"tolerance": limit}, **MODEL) for limit in (1e-10, 1e-6))
    assert_further(tight, "raise learner.tolerance", loose)


def test_a_weak_disturbance_is_named():
    keys = {"plant__noise": 0.003, "duration": 6.0, "learner__tolerance": 0.01}
    before, after = (learn(plant__disturbance=size, **keys)[0] for size in (0.003, 1.0))
    assert_further(before, "disturbance is too weak", after)


@pytest.mark.parametrize("keys", [{}, MODEL], ids=["from data", "on a model"])
def test_a_missing_reference_comes_first_and_a_log_is_told_only_its_own_keys(keys):
    moving = record(expert__set_point=[0.5, 0, 0, 0], plant__noise=1e-4, probe__amplitude=0.05)
    result = fit(moving, **keys)
    assert result.status == "undetermined"
    assert "for want of a reference" in result.reason
    assert not any(word in result.reason for word in ("learner.memory", "sign", "stabilise"))
