from collections import deque

import numpy as np
import pytest

from bridge.plant.guard import Guard
from peers.link_peers import LoggingRig
from rt_core.settings import SafetySettings, scenario_table
from rt_core.signals import Half

STEP = 0.5  # Of a slew limit of 50 a second.


def guarded(learner=None, **safety):
    rig = LoggingRig(period_s=0.01)
    top = scenario_table({"safety": safety, "learner": learner or {}})
    return rig, Guard(rig, rig.info, SafetySettings.read(top, rig.info))


def drive(guard, tick=0, x=(0.0, 0.0), read_back=0.0, u=0.0, answered=True):
    guard.count(1)
    learner = None if x is None else Half(np.array(x), np.array([read_back]))
    return guard.drive(tick, learner, [u] if answered else None, answered, None)


def first_trip(trips):
    return next(((tick, *trip) for tick, trip in enumerate(trips) if trip), None)


def test_no_sequence_of_commands_passes_the_limits():
    rig, guard = guarded(input_limit=2.0, slew_limit=50.0)
    for u in np.random.default_rng(0).normal(0, 10, (2000, 1)):
        guard.apply(u.tolist(), Half(rig.x, rig.u))
    written = np.array([0.0, *rig.logged("write")])
    assert np.abs(written).max() == 2.0
    assert np.abs(np.diff(written)).max() == pytest.approx(STEP)
    assert guard.limited > 1800


@pytest.mark.parametrize("false", [np.inf, -np.inf, np.nan, 1e300, 1e6, 30.0])
@pytest.mark.parametrize("at", [0, 1, 5])
def test_one_false_read_back_does_not_move_the_actuator(false, at):
    rig, guard = guarded(slew_limit=50.0)
    for tick in range(20):
        drive(guard, read_back=false if tick == at else rig.u[0], u=4.0)
    assert np.diff([0.0, *rig.logged("write")]).max() == pytest.approx(STEP)
    assert rig.u[0] == 4.0


@pytest.mark.parametrize("stuck", [np.nan, 32767.0])
def test_a_read_back_that_stays_false_starts_no_ramp_and_is_named(stuck):
    rig, guard = guarded(slew_limit=50.0)
    tick, cause, reason = first_trip(drive(guard, read_back=stuck, u=1.0) for _ in range(30))
    assert (tick, cause, rig.logged("write")) == (19, "watchdog", []) and "learner.u" in reason


def test_a_ramp_starts_where_the_actuator_is():
    rig, guard = guarded(slew_limit=50.0)
    rig.u = np.array([5.0])
    for _ in range(4):
        drive(guard, read_back=rig.u[0])
    assert rig.logged("write") == [4.5, 4.0, 3.5]


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_a_driver_that_discards_writes_is_not_made_to_jump(lag):
    rng, (rig, guard) = np.random.default_rng(lag), guarded(slew_limit=50.0)
    on_the_way, actuator = deque([None] * lag), [0.0]
    for tick in range(600):
        drive(guard, read_back=actuator[-1], u=8 * np.sign(np.sin(tick / 60 + 0.1)))
        lost = rng.random() < 0.2 or 200 < tick < 300
        on_the_way.append(None if lost else rig.u[0])
        arrived = on_the_way.popleft()
        actuator.append(actuator[-1] if arrived is None else arrived)
    assert np.abs(np.diff(actuator)).max() == pytest.approx(STEP)
    assert max(actuator) == 8.0


def test_an_actuator_that_takes_no_commands_trips_the_watchdog():
    rig, guard = guarded(slew_limit=50.0)
    for _ in range(5):
        drive(guard, read_back=rig.u[0], u=1.0)
    tick, _, reason = first_trip(drive(guard, read_back=1.0, u=3.0) for _ in range(30))
    assert tick == 20 and "did not take" in reason


@pytest.mark.parametrize(
    "sensor",
    [
        lambda u: 0.9 * u,
        lambda u: 1000 * u,
        lambda u: u / 1000,
        lambda u: 0.0,
        lambda u: 3 * round(u / 3),
        lambda u: u + 0.3 * np.sin(1e4 * u),
    ],
)
def test_a_read_back_that_is_no_echo_does_not_hold_the_actuator_back(sensor):
    rig, guard = guarded(slew_limit=50.0)
    for _ in range(100):
        assert drive(guard, read_back=sensor(rig.u[0]), u=20.0) is None
    assert rig.u[0] == 20.0 and np.diff(rig.logged("write")).max() == pytest.approx(STEP)


def test_a_late_read_back_does_not_bring_back_the_input_before_go_safe():
    rig, guard = guarded(slew_limit=50.0)
    for _ in range(20):
        drive(guard, read_back=rig.u[0], u=5.0)
    guard.release()
    guard.arm()
    for read_back in (5.0, 5.0, 5.0, 0.0, 0.0):
        assert drive(guard, read_back=read_back, u=5.0) is None
    assert rig.log[-2:] == [("safe", None), ("write", STEP)]


def envelope_trip(positions):
    _, guard = guarded(envelope=[5.0, 1.0], recovery=0.5)
    return first_trip(drive(guard, tick, (0.0, x)) for tick, x in enumerate(positions))


def test_the_envelope_trips_after_twice_the_recovery_time_and_names_the_state():
    tick, cause, reason = envelope_trip([2.0] * 200)
    assert 110 <= tick <= 115 and cause == "envelope" and "x2" in reason


@pytest.mark.parametrize("period", [3, 6, 40, 150, 400])
def test_an_oscillation_through_the_envelope_trips_it(period):
    tick, cause, _ = envelope_trip(1.3 * np.sin(2 * np.pi * np.arange(2000) / period))
    assert cause == "envelope" and 110 <= tick <= 160 + period


def test_kicks_that_are_recovered_from_and_rare_outliers_trip_nothing():
    assert envelope_trip(([2.0] + [0.0] * 49) * 100) is None
    assert envelope_trip(([2.0] * 40 + [0.0] * 300) * 10) is None


def test_an_input_is_not_held_for_ever_while_the_rig_is_blind():
    _, guard = guarded()
    assert not any(drive(guard, x=None) for _ in range(100))
    drive(guard, u=1.0)
    assert first_trip(drive(guard, x=None) for _ in range(30))[:2] == (19, "watchdog")


def test_the_safe_gain_acts_about_the_operating_point_and_never_on_a_bad_state():
    rig, guard = guarded({"reference": [1.0, 0.0], "trim": 0.5}, safe_gain=[3.0, 4.0])
    guard.make_safe(Half(rig.x, rig.u))
    assert rig.log == [("write", 0.5 - 4 * 2)]
    for _ in range(30):
        guard.count(1)
        guard.keep_safe(Half(np.full(2, np.nan), rig.u))
    assert rig.log[1:] == [("safe", None)]


def test_without_a_state_the_safe_gain_does_not_keep_the_controllers_input():
    rig, guard = guarded(safe_gain=[3.0, 4.0])
    guard.apply([1.0], Half(rig.x, rig.u))
    guard.make_safe(None)
    assert rig.log[-1] == ("safe", None)
