"""Each fault that the watch is for, and each kind of trouble that it must leave to the law."""

import math

import numpy as np
import pytest

from rt_core.sensing.angles import wrapped
from rt_core.servo.watch_model import KNOCK
from servos import Watched, handed_over

RIGS = "motor", "pendulum", "observer"
NO_ENVELOPE = {"safety__envelope": 1e9}


def assert_stopped(rig, result, cause, signals):
    assert (rig.servo.phase, result.status, result.deployed) == ("unsafe", "aborted", False)
    assert result.watch["cause"] in cause and result.watch["signal"] in signals
    assert result.watch["signal"] in result.reason and result.watch["taken_back_seconds"] > 0.5
    assert rig.at_limit_s() < 1 and rig.u == 0


@pytest.mark.parametrize("ticks", [1, 3])
@pytest.mark.parametrize("signal", [0, 1])
@pytest.mark.parametrize("name", RIGS)
def test_wild_readings_are_counted_and_enter_no_memory(name, signal, ticks):
    rig, twin = Watched(name), Watched(name)
    rig.sense = lambda y: y + 201.0 * np.eye(2)[signal]
    rig.run(ticks * rig.info.period_s)
    rig.sense = np.copy
    result = rig.run(0.5)
    twin.run(ticks * rig.info.period_s + 0.5)
    assert result.deployed and result.watch["rejected"] == {rig.info.state_names[signal]: ticks}
    np.testing.assert_allclose(rig.inputs, twin.inputs, atol=0.05)


def test_a_jump_that_stays_is_believed():
    rig = Watched()
    rig.sense = lambda y: y + np.array([1.0, 0.0])
    result = rig.run(8)
    assert result.deployed and result.watch["rejected"] == {"x1": 3}
    assert rig.x[0] == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("drive", [0, -1], ids=["tripped", "reversed"])
@pytest.mark.parametrize("name", RIGS)
def test_a_drive_that_does_not_answer_is_stopped(name, drive):
    rig = Watched(name, **NO_ENVELOPE)
    rig.x[0], rig.drive = 0.3, drive
    assert_stopped(rig, rig.run(4), ["no answer"], rig.info.state_names)


@pytest.mark.parametrize(
    ("name", "signals", "angle"),
    [
        *(("motor", signals, 0.1) for signals in ([0], [1], [0, 1])),
        ("pendulum", [0], 0.1),
        ("pendulum", [1], 0.1),
        ("pendulum", [0, 1], 0.5),
    ],
    ids=str,
)
def test_a_frozen_sensor_is_named(name, signals, angle):
    rig = Watched(name, **NO_ENVELOPE)
    rig.x[:2] = 0.2, angle
    rig.run(0.05)
    rig.freeze(signals)
    rig.load = 0.5
    names = [rig.info.state_names[at] for at in signals]
    assert_stopped(rig, rig.run(6), ["sensor", "no answer"], names)


@pytest.mark.parametrize("reading", [None, 0.0], ids=["frozen", "dead"])
@pytest.mark.parametrize("name", RIGS)
def test_a_sensor_that_loses_its_noise_is_caught_at_rest(name, reading):
    rig = Watched(name)
    rig.run(8 if name == "motor" else 3)
    rig.y[0] = rig.y[0] if reading is None else reading
    rig.freeze([0])
    assert_stopped(rig, rig.run(0.35), ["sensor"], rig.info.state_names[:1])


@pytest.mark.parametrize("frozen", [False, True])
def test_exact_sensors_on_a_pendulum_may_come_to_rest_but_not_stop_at_once(frozen):
    rig = Watched("pendulum")
    rig.sense, rig.load = (lambda y: rig.x[:2].copy()), 0.1
    rig.run(1)
    if frozen:
        rig.freeze([0, 1])
    assert rig.run(0.35 if frozen else 30).deployed != frozen


def dead_band(y):
    return np.where(np.abs(y) < [0, 1e-3], 0.0, y)


@pytest.mark.parametrize("sense", [dead_band, lambda y: y.round(4), lambda y: y.round(5)])
def test_a_reading_may_come_to_rest_in_a_dead_band_or_on_a_count(sense):
    rig = Watched()
    rig.sense, rig.x[0] = sense, 0.2
    assert rig.run(40).deployed


def test_a_shaken_plant_with_exact_sensors_may_stick():
    rig, random = Watched(), np.random.default_rng(0)
    rig.sense = lambda y: rig.x.copy()
    for rig.load in 0.1 * random.normal(size=1500):
        rig.step()
    rig.load, rig.friction = 0.0, 1.0
    assert rig.run(2).deployed and rig.x[1] == 0


@pytest.mark.parametrize("slips", [[0, 1], [0, 1, 2], [0, 2, 1, 3]], ids=str)
def test_a_speed_may_slip_and_stick_for_long_before_it_stays(slips):
    rig, random = Watched(), np.random.default_rng(0)
    for speed in np.tile(slips, 400) * random.uniform(0.005, 0.006, 400 * len(slips)):
        rig.sense = lambda y, speed=speed: np.array([0.0, speed])
        rig.step()
    rig.sense = np.zeros_like
    assert rig.run(2).deployed


def test_a_knock_that_the_drive_can_undo_in_a_fifth_of_a_second_is_believed():
    report = handed_over("motor")[1]
    assert report.watch.reach[1] > 0.2 * 4 * 3.0 + KNOCK * report.watch.spread[1]


def test_learner_k_takes_over_if_it_does_not_need_the_dead_sensor():
    rig = Watched(learner__K=[0.3, 0.0, 0.05])
    rig.sense, rig.load = (lambda y: y * [1, 0]), 1.0
    result = rig.run(10)
    assert (rig.servo.phase, result.deployed, result.watch["signal"]) == ("fallback", False, "x2")
    assert "learner.K took over" in result.reason and rig.u != 0


@pytest.mark.parametrize("speed", [0.5, math.tau, 15.0])
@pytest.mark.parametrize("slew", [{}, {"safety__slew_limit": 10.0}], ids=["", "slew"])
def test_a_knock_is_the_laws_own_work(speed, slew):
    rig = Watched(**slew)
    rig.x[1] += speed
    assert rig.run(15).deployed and np.abs(rig.x).max() < 0.01


def test_so_is_a_short_push_that_is_stronger_than_the_drive():
    rig = Watched()
    rig.load = 12.0
    rig.run(0.3)
    rig.load = 0
    assert rig.run(15).deployed and np.abs(rig.x).max() < 0.01


@pytest.mark.parametrize(
    "trouble", [{"load": 2.4}, {"friction": 1.0}, {"drive": 0.8, "load": -1.5}, {"drive": 1.2}]
)
def test_so_are_a_load_friction_and_a_changed_plant_with_lost_samples(trouble):
    rig = Watched()
    vars(rig).update(trouble)
    rig.x[0] = 0.1
    for lost in np.random.default_rng(0).random(800) < 0.1:
        rig.present = not lost
        rig.step()
    result = rig.servo.result()
    assert result.deployed and result.watch["cause"] is None and abs(rig.x[0]) < 0.2


@pytest.mark.parametrize(("bias", "deployed"), [(1.5, True), (6.0, False)])
def test_a_live_rate_may_be_somewhat_off_as_an_observers_is_under_a_load(bias, deployed):
    rig, random = Watched(**NO_ENVELOPE), np.random.default_rng(0)
    offset = bias * rig.servo.state[0]["spread"][:2] * [0, 1]
    rig.sense = lambda y: random.normal(y + offset, 1e-4)
    assert rig.run(10).deployed == deployed


def test_one_key_turns_the_watch_off():
    rig = Watched(safety__watch=False)
    rig.x[0], rig.drive = 0.3, 0
    result = rig.run(6)
    assert result.deployed and not result.watch["on"] and rig.at_limit_s() > 3


@pytest.mark.parametrize("name", ["motor", "pendulum"])
def test_an_angle_is_controlled_across_its_wrap(name):
    twin = Watched(name)
    rig = Watched(name, learner__wrap=[twin.info.state_names[0]])
    rig.sense = lambda y: np.array([y[0] % math.tau, y[1]])
    for each in (rig, twin):
        each.load = 0.5
        result = each.run(2)
        assert result.deployed and not result.watch["rejected"]
    np.testing.assert_allclose(rig.inputs, twin.inputs, atol=1e-9)


@pytest.mark.parametrize(
    "sense",
    [
        lambda y: wrapped(y + np.array([3.0, 0]), np.array([math.tau, 0])) - [3.0, 0],
        lambda y: y + np.array([math.tau, 0]),
    ],
    ids=["wraps", "slips"],
)
def test_without_the_key_a_whole_turn_stops_the_run(sense):
    rig = Watched()
    rig.x[1] = -1.0
    rig.run(2)
    rig.sense, rig.x[1] = sense, 3.0
    result = rig.run(1)
    assert_stopped(rig, result, ["turn"], ["x1"])
    assert "learner.wrap" in result.reason and np.abs(rig.states)[:, 0].max() < 3
